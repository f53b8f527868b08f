"""What the programs have found out about each STAMP session, by its SSID."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.tables import StateTable, Table, ZeroedTable


class SessionTables:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._states = StateTable("probe_states", maps["probe_states"])
        self._statistics = ZeroedTable(
            "probe_statistics",
            maps["probe_statistics"],
            lambda: layout.pack("probe_statistics", since=time.time_ns()),
        )
        self._two_way = ZeroedTable(
            "two_way_statistics",
            maps["two_way_statistics"],
            lambda: layout.pack("two_way_statistics"),
        )
        self.tables = (
            self._two_way,
            self._states,
            self._statistics,
            Table("probes", maps["probes"], is_lasting=True),
        )

    def states(self) -> Iterator[tuple[int, Any]]:
        for key, value in self._states.map.items():
            yield int.from_bytes(key, layout.BYTE_ORDER), layout.unpack("probe_state", value)

    def read(self, ssid: int) -> tuple[Any, Any] | None:
        """A `struct probe_state` and a `struct probe_statistics`."""
        key = layout.u32(ssid)
        if (state := self._states.map.get(key)) and (figures := self._statistics.map.get(key)):
            return layout.unpack("probe_state", state), layout.unpack("probe_statistics", figures)
        return None

    def two_way(self, ssid: int) -> Any | None:
        """A `struct two_way_statistics`."""
        figures = self._two_way.map.get(layout.u32(ssid))
        return layout.unpack("two_way_statistics", figures) if figures else None

    def clear(self, ssids: Iterable[int]) -> None:
        keys = list(map(layout.u32, ssids))
        self._statistics.reset(keys)
        self._two_way.reset(keys)
