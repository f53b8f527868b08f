"""A gNMI Subscribe call, read one event at a time."""

import queue

from pygnmi.create_gnmi_path import gnmi_path_degenerator, gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2

SYNC = "sync"


class Stream:
    def __init__(self, stub, path, list_mode="STREAM", updates_only=False, **subscription):
        self.requests = queue.SimpleQueue()
        self.first = gnmi_pb2.SubscribeRequest(
            subscribe={
                "mode": list_mode,
                "encoding": "PROTO",
                "updates_only": updates_only,
                "subscription": [{"path": gnmi_path_generator(path), **subscription}],
            }
        )
        self.requests.put(self.first)
        self.call = stub.Subscribe(iter(self.requests.get, None), timeout=60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.requests.put(None)
        self.call.cancel()

    def poll(self):
        self.requests.put(gnmi_pb2.SubscribeRequest(poll={}))

    def next(self):
        """SYNC, or a notification as {path: value}, with None for a delete."""
        response = next(self.call)
        if response.sync_response:
            return SYNC
        self.timestamp = response.update.timestamp / 1e9
        changes = {_text(path): None for path in response.update.delete}
        for update in response.update.update:
            changes[_text(update.path)] = getattr(update.val, update.val.WhichOneof("value"))
        return changes


def _text(path):
    return f"/{gnmi_path_degenerator(path)}"
