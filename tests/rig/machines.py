"""The dataplane's state machines in the kernel, run one step at a time on a clock of the test's."""

import functools
import itertools
import tempfile
from pathlib import Path

from psid_agent.dataplane.ebpf import compiler, layout, libbpf

MS = 1_000_000
EPOCH = 1_800_000_000_000 * MS  # where a table's times count from; an even number of seconds

keys = itertools.count(1)  # the maps are shared, so each machine takes a key of its own


@functools.cache
def _loaded():
    with tempfile.TemporaryDirectory() as directory:
        compiled = Path(directory, "machines.o")
        compiler.compile_source(Path(__file__).with_suffix(".c"), compiled)
        return libbpf.load(compiled, {}, {})


def table(name):
    return _loaded().maps[name]


def step(program, clock, argument):
    """Run one of the programs of machines.c, and return its result."""
    frame = bytes(12) + b"\x86\xdd" + layout.u64(clock) + argument + bytes(40)
    result = _loaded().programs[program].run(frame).verdict
    assert result != 2**32 - 1, f"{program} could not use its input"
    return result


def events(key):
    """The `struct event`s of one machine since the last call."""
    found = (layout.unpack("event", bytearray(record)) for record in _events().drain())
    return [event for event in found if event.key == key]


@functools.cache
def _events():
    return libbpf.Ring(table("events"))
