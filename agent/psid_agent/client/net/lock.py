"""The lock file: the values that were given out, and what the file has put on each node."""

import json
import os
from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

from psid_agent.errors import PsidError
from psid_agent.model.reader import Json

_FORMAT = 1

Key = tuple[str, ...]


class Space:
    """Numbers for one purpose. They go out in turn, so one that is freed is reused last."""

    def __init__(self, stored: Json, ranges: Sequence[range], reserved: Container[int]) -> None:
        self._ranges, self._reserved = ranges, reserved
        self._before = {
            key: value
            for key, value in stored.get("given", {}).items()
            if any(value in each for each in ranges)
        }
        self._taken = set(self._before.values())
        self._turn: int = stored.get("turn", 0)
        self._given: dict[str, int] = {}

    def number(self, *key: str) -> int | None:
        """None if all are taken."""
        name = _joined(key)
        value = self._given.get(name) or self._before.get(name) or self._next()
        if value is not None:
            self._given[name] = value
        return value

    def stored(self, forget: bool) -> Json:
        return {"turn": self._turn, "given": self._given if forget else self._before | self._given}

    def _next(self) -> int | None:
        size = sum(map(len, self._ranges))
        for _ in range(size):
            index, self._turn = self._turn % size, self._turn % size + 1
            for each in self._ranges:
                if index < len(each):
                    break
                index -= len(each)
            if (value := each[index]) not in self._taken and value not in self._reserved:
                self._taken.add(value)
                return value
        return None


class Lock:
    def __init__(self, network_file: Path) -> None:
        self.file = network_file.with_suffix(".lock")
        stored = self._read() if self.file.exists() else {}
        self._stored: dict[str, Json] = stored.get("values", {})
        self._applied: dict[str, list[str]] = stored.get("applied", {})
        self._spaces: dict[Key, Space] = {}

    def space(self, name: Key, ranges: Sequence[range], reserved: Container[int]) -> Space:
        if name not in self._spaces:
            self._spaces[name] = Space(self._stored.get(_joined(name), {}), ranges, reserved)
        return self._spaces[name]

    @property
    def applied_nodes(self) -> list[str]:
        return list(self._applied)

    def applied(self, node: str) -> set[Key]:
        return {tuple(map(unquote, each.split("/"))) for each in self._applied.get(node, [])}

    def record(self, node: str, keys: Iterable[Key]) -> None:
        self._applied[node] = sorted(map(_joined, keys))

    def save(self, is_applied: bool = False) -> None:
        """A removed path keeps its values for as long as nodes may still have it."""
        forget = is_applied or not self._applied
        values = {n: {"turn": e["turn"]} if forget else e for n, e in self._stored.items()}
        values |= {_joined(name): space.stored(forget) for name, space in self._spaces.items()}
        content = {"format": _FORMAT, "values": values, "applied": self._applied}
        write_whole(self.file, json.dumps(content, indent=1, sort_keys=True) + "\n")

    def _read(self) -> Json:
        try:
            stored: Json = json.loads(self.file.read_bytes())
            if stored["format"] != _FORMAT:
                raise ValueError(f"its format is {stored['format']!r}, not {_FORMAT}")
            for name, space in stored["values"].items():
                numbers = list(space.get("given", {}).values())
                if not all(isinstance(each, int) for each in (space["turn"], *numbers)):
                    raise TypeError
                if len(set(numbers)) < len(numbers):
                    raise ValueError(f"{name} has one value twice")
            if not all(isinstance(key, str) for keys in stored["applied"].values() for key in keys):
                raise TypeError
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            reason = error if isinstance(error, ValueError) else "it has another shape"
            raise PsidError(
                f"{self.file} is damaged: {reason}; restore it, since without it paths get new PSIDs"
            ) from None
        return stored


def write_whole(file: Path, text: str) -> None:
    """A file is replaced in one step, and only if it changes."""
    if not (file.exists() and file.read_bytes() == text.encode()):
        partial = file.with_name(f".psid-{os.getpid()}")
        partial.write_bytes(text.encode())
        partial.replace(file)


def _joined(key: Key) -> str:
    return "/".join(quote(part, safe=":") for part in key)
