"""All of a node's maps."""

from collections.abc import Mapping
from functools import partial
from typing import TypeVar

from psid_agent.dataplane.ebpf import counters, layout
from psid_agent.dataplane.ebpf.counters import CounterTable
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.marking import MarkingPeriods
from psid_agent.dataplane.ebpf.selectors import Numbers, Selectors, Windows
from psid_agent.dataplane.ebpf.stamp import SessionTables
from psid_agent.dataplane.ebpf.tables import CopiedTable, DeviceTable, Table, ZeroedTable
from psid_agent.dataplane.ebpf.unknown_psids import UnknownPsids, is_known_label
from psid_agent.model.addresses import Address
from psid_agent.model.documents import PLANES

_Neighbour = TypeVar("_Neighbour")


class Caches:
    """The programs' caches of interfaces, destinations, labels and next hops."""

    _LEAP = 1 << 16  # ticks, which is more than any entry lasts

    def __init__(self, flushes: Map) -> None:
        self._flushes = flushes

    def flush(self) -> None:
        ticks = int.from_bytes(self._flushes.get(layout.u32(0)) or b"", layout.BYTE_ORDER)
        self._flushes.set(layout.u32(0), layout.u64(ticks + self._LEAP))


class UsedNeighbours:
    """Which MAC addresses the programs have sent to. Two may share a slot, which costs only a probe."""

    def __init__(self, slots: Map) -> None:
        self._slots = slots

    def take(self, macs: Mapping[_Neighbour, bytes]) -> set[_Neighbour]:
        """Those that were sent to since they were last taken."""
        size = self._slots.shape.max_entries
        slots = {each: layout.u32(int.from_bytes(mac[-2:]) % size) for each, mac in macs.items()}
        used = {slot for slot in set(slots.values()) if any(self._slots.get(slot) or b"")}
        for slot in used:
            self._slots.set(slot, layout.u32(0))
        return {each for each, slot in slots.items() if slot in used}


class PathMtus(ZeroedTable):
    def __init__(self, table: Map) -> None:
        super().__init__("path_mtus", table, lambda: layout.pack("path_mtu"))

    def get(self, path: int, now: int) -> int | None:
        """`now` is CLOCK_MONOTONIC in nanoseconds."""
        known = layout.unpack("path_mtu", self.map.get(layout.u64(path)) or self._zeros())
        return known.mtu if known.expires_at > now else None


class Maps:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        counted = {name: CounterTable(name, maps[name]) for name in counters.MAPS}
        self.psids = {plane: counted[f"{plane}_psids"] for plane in PLANES}
        self.reasons = {plane: counted[f"{plane}_reasons"] for plane in PLANES}
        self.lists = counted["list_counters"]
        self.reflections = CounterTable("reflections", maps["reflections"])
        for table in (*self.reasons.values(), self.reflections):
            if not any(each.since for each in table.all().values()):
                table.reset()
        self.marking_periods = MarkingPeriods(maps["marking_periods"])
        self.selectors = Selectors(maps["selectors"])
        self.windows = Windows(maps["windows"])
        chunks = ZeroedTable(
            "window_chunks", maps["window_chunks"], lambda: layout.pack("window_chunk")
        )
        self.copy_targets = DeviceTable("copy_targets", maps["copy_targets"])
        self.sessions = SessionTables(maps)
        self.unknown_psids = UnknownPsids(maps["unknown_psids"], maps["srv6_psids"].get)
        is_known = partial(is_known_label, maps["local_labels"], maps["mpls_psids"])
        self.unknown_labels = UnknownPsids(maps["unknown_labels"], is_known)
        self.used_neighbours = UsedNeighbours(maps["used_neighbours"])
        self.caches = Caches(maps["flushes"])
        self.path_mtus = PathMtus(maps["path_mtus"])
        self.interfaces = Table("interfaces", maps["interfaces"], is_lasting=True)
        # An entry may refer only to those of the tables before its own.
        self.forwarding: list[Table] = [
            *(chunks, self.windows, Numbers(maps["numbers"])),
            *(self.marking_periods, self.selectors, Table("memberships", maps["memberships"])),
            *(*self.sessions.tables, *self.psids.values(), self.lists),
            *(self.path_mtus, Table("quotable_paths", maps["quotable_paths"])),
            CopiedTable("encapsulations", maps["encapsulations"], is_lasting=True),
            CopiedTable("return_lists", maps["return_lists"]),
            *(
                Table(name, maps[name])
                for name in (
                    "policies",
                    "return_paths",
                    "allowed_senders",
                    "sid_space",
                    "local_sids",
                    "local_labels",
                    "steering",
                    "tables",
                    "refusals",
                    "tenant_routes",
                    "settings",
                )
            ),
        ]

    def psid_entry(self, psid: Address | int) -> tuple[CounterTable, bytes]:
        """A PSID's table and its key there."""
        if isinstance(psid, int):
            return self.psids["mpls"], layout.u32(psid)
        return self.psids["srv6"], psid
