"""Times the dataplane's C, with a running agent's maps and no device in the way."""

import socket
import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from psid_agent.dataplane.ebpf import compiler, layout, libbpf
from psid_agent.dataplane.node import pin_dir
from psid_agent.errors import PsidError
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Node

_RUNS = 50_000
XDP_DROP, XDP_PASS, XDP_REDIRECT = 1, 2, 4


def load(source: str, agent: Agent | None = None) -> libbpf.Loaded:
    """Compile and load one of this directory's C files, on `agent`'s maps."""
    pins = (pin_dir(agent.instance.name) / "maps").iterdir() if agent else ()
    maps = {pin.name: libbpf.Map.pinned_at(pin) for pin in pins}
    with tempfile.TemporaryDirectory() as directory:
        compiled = Path(directory, "programs.o")
        compiler.compile_source(Path(__file__).with_name(source), compiled)
        return libbpf.load(compiled, maps, {n: each.shape.max_entries for n, each in maps.items()})


class Variation(NamedTuple):
    """The 32 bits `at` this offset take a random one of `values`, from the frame's own upward."""

    at: int = 0
    values: int = 0
    every: int = 0  # if set, they take the next value after this many runs instead


def set_template(maps: Mapping[str, libbpf.Map], frame: bytes, *variations: Variation) -> None:
    first, second, *_ = *variations, Variation(), Variation()
    maps["template"].set(layout.u32(0), struct.pack("7I320s", len(frame), *first, *second, frame))


class Replay:
    def __init__(self, agent: Agent, node: Node, interface: str, may_drop: bool = False) -> None:
        self._node, self._verdicts = node, {XDP_PASS, XDP_REDIRECT, *[XDP_DROP] * may_drop}
        self._loaded = load("replay.c", agent)
        with node.inside():
            self._ifindex = socket.if_nametoindex(interface)

    def prepare(self, frame: bytes, *variations: Variation) -> None:
        self._frame = frame
        set_template(self._loaded.maps, frame, *variations)

    def nanoseconds(self, runs: int = _RUNS) -> float:
        return self.run("replay", runs) - self.run("restore_only", runs)

    def run(self, program: str, runs: int) -> int:
        context = struct.pack("6I", 0, len(self._frame), 0, self._ifindex, 0, 0)  # struct xdp_md
        with self._node.inside():
            result = self._loaded.programs[program].run(self._frame, context, runs)
        if result.verdict not in self._verdicts:
            raise PsidError(f"the benchmark's packet got XDP verdict {result.verdict}")
        return result.nanoseconds
