"""The state of protection groups, which bpf/protection/selector.h keeps, and an operator's say in it."""

import random
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from psid_agent.dataplane.ebpf import layout, libbpf
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.tables import ZeroedTable

CAUSES = layout.enumerators("cause")
CAUSE_NAMES = {value: name for name, value in CAUSES.items()}


class Copies(NamedTuple):
    first: int
    duplicate: int
    outside: int


class Selectors(ZeroedTable):
    def __init__(self, selectors: Map) -> None:
        super().__init__(
            "selectors", selectors, lambda: layout.pack("selector", since=time.time_ns())
        )

    def get(self, key: int) -> Any:
        """A `struct selector`, or None."""
        value = self.map.get(layout.u64(key))
        return value and layout.unpack("selector", bytearray(value))

    def command(self, key: int, member: int, cause: str) -> None:
        selector = self.get(key)
        if selector.active != member:
            selector.switches += 1
            selector.switched_at = time.monotonic_ns()
        selector.active, selector.cause, selector.restoring_since = member, CAUSES[cause], 0
        self._store(key, selector)

    def clear(self, keys: Iterable[int]) -> None:
        for key in keys:
            selector = self.get(key)
            selector.forwarded = selector.discarded = selector.switches = 0
            selector.since = time.time_ns()
            self._store(key, selector)

    def _store(self, key: int, selector: Any) -> None:
        """What packets did since it was read is lost: a few counts, or a switch that they redo."""
        self.map.set(layout.u64(key), bytes(layout.ffi.buffer(selector)))


class Windows(ZeroedTable):
    """What bpf/protection/elimination.h keeps for each lossless group."""

    def __init__(self, windows: Map) -> None:
        super().__init__("windows", windows, lambda: layout.pack("window"))

    def members(self, key: int) -> list[Copies]:
        value = self.map.get(layout.u64(key))
        members = layout.unpack("window", value).members if value else ()
        return [Copies(each.first, each.duplicate, each.outside) for each in members]

    def clear(self, keys: Iterable[int]) -> None:
        """The window's place is set back by a moment with it, and the next packet corrects that."""
        for key in map(layout.u64, keys):
            value = bytearray(self.map.get(key) or self._zeros())
            for member in layout.unpack("window", value).members:
                member.first = member.duplicate = member.outside = 0
            self.map.set(key, bytes(value), libbpf.UNDER_LOCK)


class Numbers(ZeroedTable):
    """They start anywhere, so that an egress does not take a new headend's for the last one's."""

    def __init__(self, numbers: Map) -> None:
        super().__init__("numbers", numbers, lambda: random.randbytes(8))
