"""A map that mirrors a dict, written only where the two differ."""

from collections.abc import Mapping

from psid_agent.dataplane.libbpf import Map
from psid_agent.errors import PsidError

Entries = Mapping[bytes, bytes]


class Table:
    def __init__(self, name: str, table: Map) -> None:
        self._name = name
        self._map = table
        self._written: dict[bytes, bytes] = {}
        self._wanted: Entries | None = None

    def write(self, wanted: Entries) -> None:
        """Add and change entries. Those no longer wanted stay until `prune`."""
        if wanted is self._wanted:
            return
        self._wanted = None
        for key, value in wanted.items():
            if self._written.get(key) != value:
                try:
                    self._map.set(key, value)
                except OSError as error:
                    raise PsidError(f"cannot write to BPF map {self._name}: {error}") from error
                self._written[key] = value
        self._wanted = wanted

    @property
    def has_leftovers(self) -> bool:
        return self._wanted is not None and len(self._written) > len(self._wanted)

    def prune(self) -> None:
        if self._wanted is not None and self.has_leftovers:
            for key in self._written.keys() - self._wanted.keys():
                self._map.discard(key)
                del self._written[key]

    def replace(self, wanted: Entries) -> None:
        self.write(wanted)
        self.prune()
