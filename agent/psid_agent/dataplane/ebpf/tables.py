"""BPF maps as kinds of object for the reconciler."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from psid_agent import linux
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.reconciler import Kind


class Table(Kind[bytes, Any]):
    """A map that mirrors the configuration."""

    def __init__(self, name: str, table: Map, is_lasting: bool = False) -> None:
        self.name, self.map, self.is_lasting = name, table, is_lasting

    def read(self, wanted: Mapping[bytes, Any]) -> dict[bytes, Any]:
        return dict(self.map.items())

    def slices(self) -> Iterator[Mapping[bytes, Any]] | None:
        if self.has_own_values:
            return None
        size = self.map.value_size
        return (
            {key: values[at * size : (at + 1) * size] for at, key in enumerate(keys)}
            for keys, values in self.map.batches()
        )

    def put(self, key: bytes, value: Any, exists: bool) -> None:
        self.map.set(key, value)

    def remove(self, key: bytes) -> None:
        self.map.discard(key)

    def describe(self, key: bytes) -> str:
        return f"the entry {key.hex()} of BPF map {self.name}"

    def complaint(self, key: bytes) -> str:
        return f"cannot write to BPF map {self.name}"


class CopiedTable(Table):
    """One whose values the programs copy into packets, so that none may go while a program runs."""

    def remove_all(self, keys: Collection[bytes]) -> dict[bytes, str]:
        linux.await_rcu_grace_period()
        return super().remove_all(keys)


class StateTable(Table):
    """One whose values are the programs'. It is taken over from the last run."""

    has_own_values = True

    def __init__(self, name: str, table: Map) -> None:
        super().__init__(name, table, is_lasting=True)

    def read(self, wanted: Mapping[bytes, Any]) -> dict[bytes, Any]:
        return dict.fromkeys(self.map.keys())


class ZeroedTable(StateTable):
    """One whose entries all start from the same value."""

    def __init__(self, name: str, table: Map, zeros: Callable[[], bytes]) -> None:
        super().__init__(name, table)
        self._zeros = zeros

    def put_all(self, entries: Mapping[bytes, Any], actual: Collection[bytes]) -> dict[bytes, str]:
        try:
            self.map.fill(list(entries), self._zeros())
        except OSError as error:
            return dict.fromkeys(entries.keys() - set(self.map.keys()), str(error.strerror))
        return {}

    def reset(self, keys: Collection[bytes] | None = None) -> None:
        """Set the entries of `keys`, or all, back to zero."""
        present = self.map.keys() if keys is None else list(filter(self.map.get, keys))
        self.map.fill(present, self._zeros())


class DeviceTable(Table):
    """An array of devices to redirect to. It cannot be read in batches."""

    def read(self, wanted: Mapping[bytes, Any]) -> dict[bytes, Any]:
        keys = map(layout.u32, range(self.map.shape.max_entries))
        return {key: value for key in keys if (value := self.map.get(key))}
