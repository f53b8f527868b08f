"""Builds a Config from RFC 7951 JSON, or from a libyang diff on top of an earlier Config.

Patching costs what the diff costs, and shares every untouched entry with the earlier Config. Later
stages rely on that: an entry that `is` the old one needs no work.
"""

import dataclasses
import typing
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from functools import cache
from itertools import repeat
from types import NoneType, UnionType
from typing import Any, TypeVar

from psid_agent.model import ROOT
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config

Json = dict[str, Any]
_Key = TypeVar("_Key")
_Entry = TypeVar("_Entry")

# Takes a member's old value, its JSON, its annotations and whether the parent is being deleted.
_Patch = Callable[[Any, Any, Any, bool], Any]


def read(document: Json) -> Config:
    """The configuration in a valid document that includes its defaults."""
    config: Config = _node(Config).patch(None, document.get(ROOT, {}), None, False)
    return config


def patch(config: Config, diff: Json) -> Config:
    """`config` after the changes that `diff` marks with yang:operation."""
    patched: Config = _node(Config).patch(config, diff.get(ROOT, {}), None, False)
    return patched


def blank(cls: type[_Entry], **members: Any) -> _Entry:
    """An entry in which all but `members` are absent."""
    node = _node(cls)
    return cls(**dict(zip(node.fields, node.absent, strict=True)) | members)


def changed(new: Mapping[_Key, _Entry], old: Mapping[_Key, _Entry]) -> list[_Entry]:
    """The entries of a list that were added or edited since `old`."""
    if new is old:
        return []
    before = old.get
    return [entry for key, entry in new.items() if before(key) is not entry]


def _is_deleted(annotations: Json | None, inherited: bool) -> bool:
    operation = annotations and annotations.get("yang:operation")
    return operation == "delete" if operation else inherited


class _Node:
    """How to build the dataclass of one container or list entry."""

    def __init__(self, cls: type) -> None:
        self.cls = cls
        self.fields = [field.name for field in dataclasses.fields(cls)]
        self.types = typing.get_type_hints(cls)
        self.members: dict[str, tuple[int, str, _Patch]] = {}
        self.absent = []
        for position, field in enumerate(self.fields):
            name = field.replace("_", "-")
            absent, patch = _member(self.types[field])
            self.members[name] = position, f"@{name}", patch
            self.absent.append(absent)

    def patch(self, old: Any, members: Json, _: None, deleting: bool) -> Any:
        values = self.absent.copy() if old is None else [getattr(old, f) for f in self.fields]
        deleting = _is_deleted(members.get("@"), deleting)
        for name, value in members.items():
            if name[0] != "@":
                position, annotations, patch = self.members[name]
                values[position] = patch(
                    values[position], value, members.get(annotations), deleting
                )
        return self.cls(*values)

    def create(self, keys: list[Any], entries: list[Json]) -> list[Any]:
        """New list entries. Setting one slot of all at a time keeps most of the loops in C."""
        made: list[Any] = list(map(object.__new__, repeat(self.cls, len(entries))))
        present = set().union(*entries)
        for name, (position, _, patch) in self.members.items():
            absent = self.absent[position]
            column: Iterable[Any] = repeat(absent)
            if position == 0:
                column = keys
            elif name in present:
                column = (
                    patch(absent, each[name], None, False) if name in each else absent
                    for each in entries
                )
            deque(map(getattr(self.cls, self.fields[position]).__set__, made, column), maxlen=0)
        return made


_node: Callable[[type], _Node] = cache(_Node)


def _member(kind: Any) -> tuple[Any, _Patch]:
    """The value of an absent member of this type, and how to patch one."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Mapping:
        return {}, _list(_node(arguments[1]))
    if origin is frozenset:
        return frozenset(), _leaf_list(_parser(arguments[0]))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        container = _node(kind)
        return kind(*container.absent), container.patch
    if origin is UnionType and dataclasses.is_dataclass(arguments[0]):
        return None, _presence(_node(typing.get_args(kind)[0]))
    return None, _leaf(_parser(kind))


def _presence(node: _Node) -> _Patch:
    def patch(old: Any, members: Json, _: None, deleting: bool) -> Any:
        if _is_deleted(members.get("@"), deleting):
            return None
        return node.patch(old, members, None, False)

    return patch


def _leaf(parse: Callable[[Any], Any]) -> _Patch:
    def patch(_: Any, value: Any, annotations: Json | None, deleting: bool) -> Any:
        if (annotations or deleting) and _is_deleted(annotations, deleting):
            return None
        return parse(value)

    return patch


def _leaf_list(parse: Callable[[Any], Any]) -> _Patch:
    def patch(old: frozenset[Any], values: list[Any], annotations: Any, deleting: bool) -> Any:
        new = set(old)
        for value, own in zip(values, annotations or [None] * len(values), strict=True):
            (new.discard if _is_deleted(own, deleting) else new.add)(parse(value))
        return frozenset(new)

    return patch


def _list(node: _Node) -> _Patch:
    key_field = node.fields[0]
    key_name, parse_key = key_field.replace("_", "-"), _parser(node.types[key_field])

    def patch(old: Mapping[Any, Any], entries: list[Json], _: None, deleting: bool) -> Any:
        new, keys, created = dict(old), [], []
        for members in entries:
            key, annotations = parse_key(members[key_name]), members.get("@")
            if (annotations or deleting) and _is_deleted(annotations, deleting):
                new.pop(key, None)
            elif key in old:
                new[key] = node.patch(old[key], members, None, False)
            else:
                keys.append(key)
                created.append(members)
        if created:
            new.update(zip(keys, node.create(keys, created), strict=True))
        return new

    return patch


def _parser(kind: Any) -> Callable[[Any], Any]:
    """What turns a leaf's JSON value into `kind`."""
    if isinstance(kind, UnionType):
        kinds = set(typing.get_args(kind)) - {NoneType}
        if kinds == {Address, int}:
            return lambda value: value if isinstance(value, int) else Address.parse(value)
        (kind,) = kinds
    if issubclass(kind, StrEnum):  # an identity may carry its module's name
        return lambda text: kind(text.rpartition(":")[2])
    parse: Callable[[Any], Any] = getattr(kind, "parse", kind)
    return parse
