"""A link that can be made slow, lossy or dead, in each direction, without its ends noticing.

The kernel carries, cuts and drops the frames (cable.c). Only delayed ones pass through a process.
"""

import socket
import struct
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple, Self

from psid_agent.dataplane.ebpf import compiler, libbpf
from psid_agent.errors import PsidError
from psid_agent.lab import delay_line
from psid_agent.lab.delay_line import ONLY
from psid_agent.lab.network import Lab, Node

_DRAIN_SECONDS = 10


class _Impairments(NamedTuple):
    """A `struct impairments`."""

    delay: int = 0
    pattern: bytes = b""
    drop_until: int = 0
    spared: int = 0
    out: int = 0
    is_cut: bool = False


class Direction:
    """From the port `entry` of the node in the middle of a cable to its port `out`."""

    def __init__(self, middle: Node, entry: str, out: str) -> None:
        self.middle, self.entry, self.out = middle, entry, out
        self._delay_line: subprocess.Popen[bytes] | None = None
        loaded = _load()
        self._maps = loaded.maps
        with middle.inside():
            self._set(_Impairments(out=socket.if_nametoindex(out)))
            loaded.programs["carry"].attach_classifier(socket.if_nametoindex(entry))

    @property
    def dropped(self) -> int:
        """How many frames `drop` has taken so far."""
        return self._count("dropped")

    def cut(self) -> None:
        self._set(self._impairments._replace(is_cut=True))

    def mend(self) -> None:
        self._set(self._impairments._replace(is_cut=False))

    def drop(self, count: int, containing: bytes, chance: float = 1) -> None:
        """Lose `count` of the next frames that have these four bytes in them, each by `chance`."""
        assert len(containing) == 4
        until, spared = self.dropped + count, round((1 - chance) * 0xFFFFFFFF)
        self._set(self._impairments._replace(pattern=containing, drop_until=until, spared=spared))

    def delay(self, seconds: float) -> None:
        """From now on, each frame takes at least this long."""
        self._delay_line = self._delay_line or self._start_delay_line()
        self._set(self._impairments._replace(delay=round(seconds * 1e9)))

    def restore(self) -> None:
        """End every impairment, and wait for the frames that are still delayed."""
        self._set(_Impairments(out=self._impairments.out))
        deadline = time.monotonic() + _DRAIN_SECONDS
        while self._count("released") != self._count("delayed"):
            if time.monotonic() > deadline:
                raise PsidError(f"the delay line of {self.middle.name} is stuck")
            time.sleep(0.005)

    def close(self) -> None:
        """The kernel goes on carrying frames for as long as the lab is there."""
        try:
            self.restore()
        finally:
            if self._delay_line:
                self._delay_line.communicate()

    def _set(self, impairments: _Impairments) -> None:
        self._impairments = impairments
        self._maps["impairments"].set(ONLY, struct.pack("Q4sIIII4x", *impairments))

    def _count(self, name: str) -> int:
        return int.from_bytes(self._maps[name].get(ONLY) or b"", sys.byteorder)

    def _start_delay_line(self) -> subprocess.Popen[bytes]:
        with self.middle.inside(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
            out.bind((self.out, 0))
            fds = self._maps["delay_line"].fd, self._maps["released"].fd, out.fileno()
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", delay_line.__name__, *map(str, fds)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=fds,
                start_new_session=True,  # Ctrl-C is for the lab, which closes its cables
            )
        if not (process.stdout and process.stdout.readline()):
            raise PsidError(f"the delay line of {self.middle.name} did not start")
        return process


class Cable:
    """Make it in place of `Lab.link`. Leaving it ends its impairments."""

    def __init__(self, lab: Lab, one: Node, other: Node) -> None:
        middle = lab.host(f"{one.name}-{other.name}")
        lab.link(one, other, through=middle)
        near, far = middle.port(one), middle.port(other)
        self.forward, self.backward = Direction(middle, near, far), Direction(middle, far, near)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.forward.close()
        self.backward.close()


def _load() -> libbpf.Loaded:
    return libbpf.load(compiler.compiled(Path(__file__).with_suffix(".c")), {}, {})
