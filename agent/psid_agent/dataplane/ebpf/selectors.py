"""The state of protection groups, which bpf/protection/selector.h keeps, and an operator's say in it."""

import time
from collections.abc import Iterable
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.tables import ZeroedTable

CAUSES = layout.enumerators("cause")
CAUSE_NAMES = {value: name for name, value in CAUSES.items()}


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
