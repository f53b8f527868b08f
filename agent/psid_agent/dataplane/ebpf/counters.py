"""Per-CPU counter maps: summing their entries, and moving them in an upgrade."""

import operator
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import CPUS, Map, Program
from psid_agent.dataplane.ebpf.tables import ZeroedTable

MAPS = {name.replace("-", "_"): n for name, n in layout.enumerators("counter_map").items()}


class Counters(NamedTuple):
    """A `struct counters`, combined over all CPUs."""

    packets: int
    octets: int
    last_seen: int
    since: int


assert list(Counters._fields) == layout.field_names("counters")

# Counts add up over CPUs, and of moments the latest stands.
_COMBINE: list[Callable[[int, int], int]] = [
    max if field in ("last_seen", "since") else operator.add for field in Counters._fields
]


class CounterTable(ZeroedTable):
    def __init__(self, name: str, counters: Map) -> None:
        super().__init__(
            name, counters, lambda: layout.pack("counters", since=time.time_ns()) * CPUS
        )

    def get(self, key: bytes) -> Counters | None:
        value = self.map.get(key)
        return None if value is None else next(iter(_combined(self.map, value)))

    def all(self) -> dict[bytes, Counters]:
        return read_all(self.map)


def read_all(counters: Map) -> dict[bytes, Counters]:
    found: dict[bytes, Counters] = {}
    for keys, values in counters.batches():
        found.update(zip(keys, _combined(counters, values), strict=True))
    return found


class Migration:
    """Moves counters into a map of another layout or size, while packets are being counted."""

    def __init__(self, name: str, old: Map, new: Map) -> None:
        """Copy what there is, before any program counts in `new`."""
        self.name, self._old = name, old
        self._copied = read_all(old)
        for key, counters in self._copied.items():
            new.set(key, layout.pack("counters", **counters._asdict()).ljust(new.value_size, b"\0"))

    def finish(self, adder: Program) -> None:
        """Add what has come since, once no program counts in the old map."""
        for key, now in read_all(self._old).items():
            if now != (before := self._copied[key]):
                pending = layout.pack(
                    "pending_counts",
                    table=MAPS[self.name],
                    key=key,
                    packets=now.packets - before.packets,
                    octets=now.octets - before.octets,
                    last_seen=now.last_seen,
                )
                adder.submit(pending)


def _combined(counters: Map, values: bytes) -> Iterable[Counters]:
    """Combine a row of per-CPU values column by column, which keeps the loops in C."""
    words = memoryview(values).cast("Q")
    per_cpu = counters.shape.value_size // 8  # an earlier release's struct may be shorter
    stride = per_cpu * CPUS
    columns = []
    for field, combine in enumerate(_COMBINE):
        column = [0] * (len(words) // stride)
        if field < per_cpu:
            for cpu in range(CPUS):
                column = list(map(combine, column, words[cpu * per_cpu + field :: stride]))
        columns.append(column)
    return map(Counters._make, zip(*columns, strict=True))
