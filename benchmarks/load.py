"""Keeps one core full, with frames that go round between a router and a generator.

The generator's time on that core is left out of the rate. On a core of its own it would be the
limit: waking a virtual CPU takes longer than a veth's whole ring lasts.
"""

import os
import socket
import struct
import subprocess
import time
from pathlib import Path

from benchmarks import replay
from psid_agent.dataplane.ebpf import layout, libbpf
from psid_agent.errors import PsidError
from psid_agent.lab.network import Node

_CORE = max(os.sched_getaffinity(0))
_FRAMES = 240  # a veth's ring holds 256
_SECONDS, _MARGIN = 0.15, 0.05
_BACK = "back"
_CIRCUIT = struct.Struct("QQQ")
_ONLY = layout.u32(0)
_ATTACH_XDP, _NATIVE = 37, 4


class Redirector:
    """A program of generator.c, which takes frames from one port of a node and sends on another."""

    def __init__(self, program: str, node: Node, way_in: str, way_out: str) -> None:
        loaded = replay.load("generator.c")
        self.maps = loaded.maps
        with node.inside():
            self.maps["way_out"].set(_ONLY, layout.u32(socket.if_nametoindex(way_out)))
            port = socket.if_nametoindex(way_in)
            self._link = libbpf.Link.create(loaded.programs[program], port, _ATTACH_XDP, _NATIVE)

    def detach(self) -> None:
        self._link.detach()


class Circuit:
    """Make it once the router's programs are attached, since that replaces its NAPI instances."""

    def __init__(self, west: Node, router: Node, east: Node) -> None:
        self._east, port = east, east.port(router)
        west.ip(f"link set {west.port(router)} down")
        west.ip(
            f"link set {west.port(router)} name {_BACK}", f"link set {_BACK} netns {east.netns}"
        )
        east.ip(f"link set {_BACK} addrgenmode none", f"link set {_BACK} up")
        self._generator = Redirector("send_round", east, port, _BACK)
        self._generator_thread = _give_thread(east, port)
        _give_thread(router, router.port(west))

    def rate(self, frame: bytes, *variations: replay.Variation, frames: int = _FRAMES) -> float:
        """The packets that the router puts out in a second of the core's time."""
        maps = self._generator.maps
        replay.set_template(maps, frame, *variations)
        until = time.monotonic() + _SECONDS + 2 * _MARGIN
        maps["circuit"].set(_ONLY, _CIRCUIT.pack(int(until * 1e9), 0, 0))
        with self._east.inside(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            for _ in range(frames):
                wire.sendto(frame, (_BACK, 0))
        start, first, _ = self._read_at(until - _MARGIN - _SECONDS)
        end, last, _ = self._read_at(until - _MARGIN)
        if (retired := self._read_at(until + _MARGIN)[2]) < frames:
            raise PsidError(f"the router lost {frames - retired} of {frames} frames")
        return (last - first) / (end - start)

    def _read_at(self, moment: float) -> tuple[float, int, int]:
        time.sleep(max(moment - time.monotonic(), 0))
        _, laps, retired = _CIRCUIT.unpack(self._generator.maps["circuit"].get(_ONLY) or b"")
        return time.monotonic() - cpu_seconds(self._generator_thread), laps, retired


def run_on_core(process: int) -> None:
    """As a batch task, which does not interrupt the others whenever it has one packet."""
    os.sched_setaffinity(process, {_CORE})
    os.sched_setscheduler(process, os.SCHED_BATCH, os.sched_param(0))


def _give_thread(node: Node, port: str) -> int:
    """A veth is polled by whoever sends to it, unless it has a thread of its own."""
    before = _napi_threads(port)
    command = ["ip", "netns", "exec", node.netns, "tee", f"/sys/class/net/{port}/threaded"]
    subprocess.run(command, input=b"1", stdout=subprocess.DEVNULL, check=True)
    (thread,) = _napi_threads(port) - before
    run_on_core(thread)
    return thread


def cpu_seconds(process: int) -> float:
    return time.clock_gettime(~process << 3 | 2)  # as clock_getcpuclockid(3) names it


def _napi_threads(port: str) -> set[int]:
    found = set()
    for name in Path("/proc").glob("[0-9]*/comm"):
        try:
            if name.read_text().startswith(f"napi/{port}-"):
                found.add(int(name.parent.name))
        except OSError:
            continue  # it has ended
    return found
