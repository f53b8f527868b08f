"""The shape of the YANG module's data tree, for code that walks it without knowing its nodes."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

from psid_agent import shipped
from psid_agent.model import MODULE
from psid_agent.model.addresses import Address, Prefix

_Loaded = TypeVar("_Loaded")

_LOADING = threading.RLock()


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
    is_presence: bool  # a container that means something even when it is empty
    choice: str | None  # of siblings in one choice, only one may exist
    types: tuple[str, ...]  # a leaf's typedefs and built-in type; of all members, for a union
    values: tuple[str, ...]  # of an enumeration, an identityref or a boolean

    @property
    def is_leafy(self) -> bool:
        return self.kind in (Kind.LEAF, Kind.LEAF_LIST)

    @cached_property
    def has_state(self) -> bool:
        return not self.is_config or any(each.has_state for each in self.children.values())

    def canonical(self, text: str) -> str:
        """A leaf's value in the one spelling that libyang prints. Raises ValueError if it is none."""
        try:
            if "ipv6-prefix" in self.types:
                if not text.partition("/")[2].isdecimal():
                    raise ValueError(text)
                return str(Prefix.around(*Prefix.parse(text)))
            if any(kind.startswith("uint") for kind in self.types) and ":" not in text:
                return str(int(text))
            if "ipv6-address" in self.types:
                return str(Address.parse(text))
        except OSError:
            raise ValueError(text) from None
        return text

    def descendants(self) -> Iterator["SchemaNode"]:
        for child in self.children.values():
            yield child
            yield from child.descendants()


class Step(NamedTuple):
    node: SchemaNode
    key: Any = None  # None selects every entry of a list


Chain = tuple[Step, ...]  # from the top container down


def outermost(chains: Iterable[Chain]) -> list[Chain]:
    """Without those that another one covers."""
    unique = dict.fromkeys(chains)
    return [c for c in unique if not any(c[:length] in unique for length in range(1, len(c)))]


def _once(load: Callable[[], _Loaded]) -> Callable[[], _Loaded]:
    """`cache` alone lets threads load together. pyang cannot, and nodes compare by identity."""
    cached = cache(load)

    @cache
    def loaded() -> _Loaded:
        with _LOADING:
            return cached()

    return loaded


@_once
def _module() -> Any:
    from pyang.context import Context
    from pyang.repository import FileRepository

    context = Context(FileRepository(f"{shipped.YANG}:{shipped.ietf_yang()}", use_env=False))
    module = context.search_module(None, MODULE)
    context.validate()
    return module


@_once
def top() -> SchemaNode:
    return _node(next(child for child in _module().i_children if child.arg == MODULE))


@cache
def statements() -> Mapping[SchemaNode, Any]:
    """pyang's statement for each node, which has its constraints."""

    def pairs(node: SchemaNode, statement: Any) -> Iterator[tuple[SchemaNode, Any]]:
        yield node, statement
        for child in _data_children(statement):
            yield from pairs(node.children[child.arg], child)

    return dict(pairs(top(), _module().search_one("container", MODULE)))


def revision() -> str:
    return str(_module().i_latest_revision)


def _node(statement: Any) -> SchemaNode:
    key, kinds = statement.search_one("key"), list(_types(statement.search_one("type")))
    assert key is None or " " not in key.arg, "every list has exactly one key"
    return SchemaNode(
        name=statement.arg,
        kind=Kind(statement.keyword),
        children={child.arg: _node(child) for child in _data_children(statement)},
        key=key and key.arg,
        is_config=statement.i_config,
        is_secret=statement.search_one(("ietf-netconf-acm", "default-deny-all")) is not None,
        is_presence=statement.search_one("presence") is not None,
        choice=statement.parent.parent.arg if statement.parent.keyword == "case" else None,
        types=tuple(kind.arg.rpartition(":")[2] for kind in kinds),
        values=tuple(value for kind in kinds for value in _values(kind)),
    )


def _data_children(statement: Any) -> Iterator[Any]:
    for child in getattr(statement, "i_children", []):
        if child.keyword in ("choice", "case"):
            yield from _data_children(child)
        else:
            yield child


def _values(kind: Any) -> list[str]:
    if kind.arg == "boolean":
        return ["true", "false"]
    if base := kind.search_one("base"):
        identities = _module().i_identities.values()
        return [i.arg for i in identities if i.search_one("base", base.arg.rpartition(":")[2])]
    return [enum.arg for enum in kind.search("enum")]


def _types(statement: Any) -> Iterator[Any]:
    if statement is not None:
        yield statement
        if statement.i_typedef:
            yield from _types(statement.i_typedef.search_one("type"))
        for member in statement.search("type"):
            yield from _types(member)
