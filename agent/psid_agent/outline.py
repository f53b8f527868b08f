"""The shape of the YANG module's data tree, for code that walks it without knowing its nodes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any

from psid_agent import shipped
from psid_agent.model import MODULE


class Kind(StrEnum):
    CONTAINER = "container"
    LIST = "list"
    LEAF = "leaf"
    LEAF_LIST = "leaf-list"


@dataclass(frozen=True, eq=False)
class SchemaNode:
    name: str
    kind: Kind
    children: Mapping[str, "SchemaNode"]  # a choice's cases count as its parent's children
    key: str | None
    is_config: bool
    is_secret: bool  # nacm:default-deny-all
    types: tuple[str, ...]  # a leaf's typedefs and built-in type; of all members, for a union

    @property
    def is_leafy(self) -> bool:
        return self.kind in (Kind.LEAF, Kind.LEAF_LIST)

    def descendants(self) -> Iterator["SchemaNode"]:
        for child in self.children.values():
            yield child
            yield from child.descendants()


@cache
def _module() -> Any:
    from pyang.context import Context
    from pyang.repository import FileRepository

    context = Context(FileRepository(f"{shipped.YANG}:{shipped.ietf_yang()}", use_env=False))
    module = context.search_module(None, MODULE)
    context.validate()
    return module


@cache
def top() -> SchemaNode:
    return _node(next(child for child in _module().i_children if child.arg == MODULE))


def revision() -> str:
    return str(_module().i_latest_revision)


def _node(statement: Any) -> SchemaNode:
    key = statement.search_one("key")
    assert key is None or " " not in key.arg, "every list has exactly one key"
    return SchemaNode(
        name=statement.arg,
        kind=Kind(statement.keyword),
        children={child.arg: _node(child) for child in _data_children(statement)},
        key=key and key.arg,
        is_config=statement.i_config,
        is_secret=statement.search_one(("ietf-netconf-acm", "default-deny-all")) is not None,
        types=tuple(_types(statement.search_one("type"))),
    )


def _data_children(statement: Any) -> Iterator[Any]:
    for child in getattr(statement, "i_children", []):
        if child.keyword in ("choice", "case"):
            yield from _data_children(child)
        else:
            yield child


def _types(statement: Any) -> Iterator[str]:
    if statement is not None:
        yield statement.arg.rpartition(":")[2]
        if statement.i_typedef:
            yield from _types(statement.i_typedef.search_one("type"))
        for member in statement.search("type"):
            yield from _types(member)
