"""A map that mirrors a dict, written only where the two differ."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import ParamSpec, TypeVar

from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.errors import PsidError

Entries = Mapping[bytes, bytes]

_Inputs = ParamSpec("_Inputs")
_Result = TypeVar("_Result")


def remembered(function: Callable[_Inputs, _Result]) -> Callable[_Inputs, _Result]:
    """Give the last result again while every argument is the very same object.

    A commit shares what it leaves alone with the last Config, and a table that is handed the same
    entries again does nothing. So a commit costs only the tables that it touches.
    """
    last: list[tuple[tuple[object, ...], _Result]] = []

    @functools.wraps(function)
    def wrapper(*arguments: _Inputs.args, **keywords: _Inputs.kwargs) -> _Result:
        if not last or not all(map(operator.is_, arguments, last[0][0])):
            last[:] = [(arguments, function(*arguments, **keywords))]
        return last[0][1]

    return wrapper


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


class KeptTable:
    """A map whose entries the agent makes and removes, and whose values are the programs'.

    It is taken over from the last run. A new entry starts as `initial`, or else as its wanted value.
    """

    def __init__(self, name: str, table: Map, initial: Callable[[], bytes] | None = None) -> None:
        self.map = table
        self._name = name
        self._initial = initial
        self._keys = set(table.keys())
        self._wanted: Collection[bytes] | None = None

    def write(self, wanted: Collection[bytes]) -> None:
        """Add the entries that are new. Those no longer wanted stay until `prune`."""
        if wanted is self._wanted:
            return
        self._wanted = None
        new = set(wanted).difference(self._keys)
        self._keys |= new  # first, so that what a failed batch wrote is removed again
        try:
            if self._initial:
                self.reset(new)
            else:
                assert isinstance(wanted, Mapping)
                for key in new:
                    self.map.set(key, wanted[key])
        except OSError as error:
            raise PsidError(f"cannot write to BPF map {self._name}: {error}") from error
        self._wanted = wanted

    def prune(self) -> None:
        if self._wanted is not None and len(self._keys) > len(self._wanted):
            for key in self._keys.difference(self._wanted):
                self.map.discard(key)
                self._keys.remove(key)

    def reset(self, keys: Collection[bytes] | None = None) -> None:
        """Set the entries of `keys`, or all, back to `initial`."""
        assert self._initial is not None
        present = self._keys if keys is None else self._keys.intersection(keys)
        self.map.fill(list(present), self._initial())
