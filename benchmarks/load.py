"""Overloads a router between two veths. It shares CPU 1 with the sink; the generator has CPU 0."""

import os
import socket
import subprocess
from pathlib import Path

from benchmarks import replay
from psid_agent.dataplane import layout, libbpf
from psid_agent.lab.network import Node

ROUTER_CPU = 1

_ATTACH_XDP, _NATIVE = 37, 4


def build(name: str, directory: str) -> str:
    """Compile one of this directory's C programs."""
    program = f"{directory}/{name}"
    subprocess.run(["cc", "-O2", Path(__file__).with_name(f"{name}.c"), "-o", program], check=True)
    return program


def ifindex(node: Node, port: str) -> int:
    with node.inside():
        return socket.if_nametoindex(port)


def attach(program: libbpf.Program, node: Node, port: str) -> libbpf.Link:
    with node.inside():
        return libbpf.Link.create(program, socket.if_nametoindex(port), _ATTACH_XDP, _NATIVE)


class Load:
    """Make it once the router's programs are attached, since that replaces its NAPI instances."""

    def __init__(self, west: Node, router: Node, east: Node, generator: str) -> None:
        self._generator = generator
        self._west, self._port = west, west.port(router)
        self._loaded = replay.load("replay.c")
        self._sink = attach(self._loaded.programs["absorb"], east, east.port(router))
        _poll_on(router, router.port(west), ROUTER_CPU)
        self.offered: list[float] = []

    def rate(self, frame: bytes) -> float:
        """The packets a second that come out."""
        command = [self._generator, str(ifindex(self._west, self._port))]
        before = self._absorbed()
        with self._west.inside():
            offered = subprocess.check_output(["taskset", "--cpu-list", "0", *command], input=frame)
        self.offered.append(int(offered))
        return self._absorbed() - before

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


def _napi_threads(port: str) -> set[int]:
    found = set()
    for name in Path("/proc").glob("[0-9]*/comm"):
        try:
            if name.read_text().startswith(f"napi/{port}-"):
                found.add(int(name.parent.name))
        except OSError:
            continue  # it has ended
    return found
