"""Per-CPU counter maps: adding, removing, summing and clearing their entries."""

import operator
import time
from array import array
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from psid_agent.dataplane import layout
from psid_agent.dataplane.libbpf import CPUS, Map
from psid_agent.errors import PsidError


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


class CounterTable:
    def __init__(self, counters: Map) -> None:
        self._map = counters
        self._keys = set(counters.keys())
        self._wanted: Collection[bytes] | None = None

    def write(self, wanted: Collection[bytes]) -> None:
        """Start counting for the keys that are new. Those no longer wanted stay until `prune`."""
        if wanted is self._wanted:
            return
        self._wanted = None
        new = set(wanted).difference(self._keys)
        self._keys |= new  # first, so that what a failed batch wrote is removed again
        try:
            self.clear(new)
        except OSError as error:
            raise PsidError(f"cannot add counters to a BPF map: {error}") from error
        self._wanted = wanted

    def prune(self) -> None:
        if self._wanted is not None and len(self._keys) > len(self._wanted):
            for key in self._keys.difference(self._wanted):
                self._map.discard(key)
                self._keys.remove(key)

    def clear(self, keys: Collection[bytes] | None = None) -> None:
        """Set the counters of `keys`, or all, to zero."""
        present = self._keys if keys is None else self._keys.intersection(keys)
        self._map.fill(list(present), layout.pack("counters", since=time.time_ns()) * CPUS)

    def get(self, key: bytes) -> Counters | None:
        value = self._map.get(key)
        return None if value is None else next(iter(_combined(self._map, value)))

    def all(self) -> dict[bytes, Counters]:
        return read_all(self._map)


def read_all(counters: Map) -> dict[bytes, Counters]:
    found: dict[bytes, Counters] = {}
    for keys, values in counters.batches():
        found.update(zip(keys, _combined(counters, values), strict=True))
    return found


def carry_over(old: Map, new: Map, carried: dict[bytes, Counters]) -> dict[bytes, Counters]:
    """Add to `new` what `old` has counted beyond `carried`, and return `old`'s figures."""
    current = read_all(old)
    for key, now in current.items():
        before = carried.get(key)
        if now == before:
            continue
        value = new.get(key)
        if before and value is None:
            continue  # removed from the configuration meanwhile
        words = array("Q", value or bytes(new.value_size))
        for field, combine in enumerate(_COMBINE):
            gain = now[field] - before[field] if before and combine is operator.add else now[field]
            words[field] = combine(words[field], gain)
        new.set(key, words.tobytes())
    return current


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
