"""The guest's one program: it makes the calls that arrive, pickled, on its serial port."""

import io
import pickle
import traceback
from pathlib import Path

_DATA = str, bytes, int, float, type(None), tuple, list, dict, set, type, BaseException


def write(stream, value, handle_of):
    pickled = io.BytesIO()
    pickler = pickle.Pickler(pickled)
    pickler.persistent_id = handle_of
    pickler.dump(value)
    stream.write(pickled.tell().to_bytes(4) + pickled.getvalue())
    stream.flush()


def read(stream, object_of):
    unpickler = pickle.Unpickler(io.BytesIO(stream.read(int.from_bytes(stream.read(4)))))
    unpickler.persistent_load = object_of
    return unpickler.load()


def serve():
    kept = {}

    def keep(value):
        if isinstance(value, _DATA):
            return None
        kept[id(value)] = value
        return id(value)

    (path,) = Path("/dev").glob("vport*p1")
    port = path.open("r+b", buffering=0)
    stream = io.BufferedRWPair(port, port, 1 << 16)
    while True:
        function, arguments, named = read(stream, kept.get)
        try:
            outcome = function(*arguments, **named), None
        except Exception as error:
            error.add_note(f"In the guest:\n{traceback.format_exc()}")
            outcome = None, error
        write(stream, outcome, keep)


if __name__ == "__main__":
    serve()
