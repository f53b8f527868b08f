"""Overloads a router between two veths. It has CPU 1, and the generator and the sink have CPU 0."""

import os
import socket
import subprocess
import time
from pathlib import Path

from benchmarks import replay
from psid_agent.dataplane import layout, libbpf
from psid_agent.lab.network import Node

ROUTER_CPU = 1

_FRAMES = 2_000_000
_ATTACH_XDP, _NATIVE = 37, 4


def ifindex(node: Node, port: str) -> int:
    with node.inside():
        return socket.if_nametoindex(port)


def attach(program: libbpf.Program, node: Node, port: str) -> libbpf.Link:
    with node.inside():
        return libbpf.Link.create(program, socket.if_nametoindex(port), _ATTACH_XDP, _NATIVE)


class Load:
    """Make it once the router's programs are attached, since that replaces its NAPI instances."""

    def __init__(self, west: Node, router: Node, east: Node) -> None:
        self._west, self._port = west, west.port(router)
        self._loaded = replay.load("replay.c")
        self._sink = attach(self._loaded.programs["absorb"], east, east.port(router))
        _poll_on(router, router.port(west), ROUTER_CPU)
        _poll_on(east, east.port(router), 0)
        self.offered: list[float] = []

    def rate(self, frame: bytes, vary_at: int = 0, variants: int = 0) -> float:
        """The packets a second that come out."""
        replay.set_template(self._loaded, frame, vary_at, variants)
        context = replay.context(frame, ifindex(self._west, self._port))
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {0})
        try:
            with self._west.inside():
                before, start = self._absorbed(), time.perf_counter()
                result = self._loaded.programs["generate"].run(frame, context, _FRAMES, live=True)
                seconds = min(result.nanoseconds * _FRAMES / 1e9, time.perf_counter() - start)
        finally:
            os.sched_setaffinity(0, allowed)
        self.offered.append(_FRAMES / seconds)
        return (self._absorbed() - before) / seconds

    def _absorbed(self) -> int:
        value = self._loaded.maps["absorbed"].get(layout.u32(0))
        return int.from_bytes(value or b"", layout.BYTE_ORDER)


def _poll_on(node: Node, port: str, cpu: int) -> None:
    """A veth is polled on the sender's CPU, unless it is given a thread."""
    before = _napi_threads(port)
    command = ["ip", "netns", "exec", node.netns, "tee", f"/sys/class/net/{port}/threaded"]
    subprocess.run(command, input=b"1", stdout=subprocess.DEVNULL, check=True)
    for thread in _napi_threads(port) - before:
        os.sched_setaffinity(thread, {cpu})
        os.setpriority(os.PRIO_PROCESS, thread, 0 if cpu == ROUTER_CPU else -20)


def _napi_threads(port: str) -> set[int]:
    found = set()
    for name in Path("/proc").glob("[0-9]*/comm"):
        try:
            if name.read_text().startswith(f"napi/{port}-"):
                found.add(int(name.parent.name))
        except OSError:
            continue  # it has ended
    return found
