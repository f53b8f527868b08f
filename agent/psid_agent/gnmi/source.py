"""Reads what a chain selects from the agent's memory, where sysrepo would copy the whole tree."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Flag, auto
from typing import Any, TypeVar

from psid_agent.datastore.reads import Reads
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Config
from psid_agent.model.outline import Chain, Kind, SchemaNode, Step
from psid_agent.model.reader import Json

_Result = TypeVar("_Result")

Match = tuple[Chain, Any]  # a chain with every key filled in, and the JSON value there


class Content(Flag):
    CONFIG = auto()
    STATE = auto()
    ALL = CONFIG | STATE


class Source:
    def __init__(self, reads: Reads, config: Callable[[], Config | None]) -> None:
        self._reads = reads
        self._config = config

    async def read(
        self,
        user: str,
        chains: Sequence[Chain],
        content: Content,
        encode: Callable[[Sequence[Json]], _Result],
        extra_size: int = 0,
    ) -> _Result:
        """`encode` gets the top container's members for each chain, and may run in a worker."""
        size = extra_size + sum(map(self._reads.state.size, chains))
        return await self._reads.convert(
            user, size, lambda: [self._members(chain, content) for chain in chains], encode
        )

    def _members(self, chain: Chain, content: Content) -> Json:
        members: Json = {}
        if Content.CONFIG in content and chain[-1].node.is_config:
            members = _config_members(self._config(), chain[0].node, chain[1:])
        if Content.STATE in content:
            _merge(chain[0].node, members, self._reads.state.members(chain))
        return members


def matches(chains: Sequence[Chain], documents: Sequence[Json]) -> Iterator[Match]:
    """What each chain selects in its document."""
    for chain, members in zip(chains, documents, strict=True):
        if members:
            yield from _walk(members, chain[:1], chain[1:])


def _config_members(value: Any, node: SchemaNode, below: Chain) -> Json:
    """A dataclass of the model as JSON, as far as `below` selects it, and never a secret."""
    members: Json = {}
    for name, child in node.children.items():
        selected = not below or child is below[0].node or name == node.key
        if not (selected and child.is_config) or child.is_secret:
            continue
        held: Any = getattr(value, name.replace("-", "_"), None)
        if held is None:
            continue
        if child.kind is Kind.LEAF:
            members[name] = _scalar(held)
            continue
        if child.kind is Kind.LEAF_LIST:
            written: Any = [_scalar(each) for each in sorted(held)]
        elif child.kind is Kind.CONTAINER:
            written = _config_members(held, child, below[1:])
        else:
            entries = _entries(held, below[0].key if below else None)
            written = [_config_members(entry, child, below[1:]) for entry in entries]
        if written:
            members[name] = written
    return members


def _entries(entries: Mapping[Any, Any], key: Any) -> list[Any]:
    if key is None:
        return list(entries.values())
    if isinstance(other := next(iter(entries), None), Address | Prefix):
        key = other.parse(key)
    return [entries[key]] if key in entries else []


def _scalar(value: Any) -> Any:
    return value if isinstance(value, int) else str(value)


def _merge(node: SchemaNode, members: Json, more: Json) -> None:
    for name, value in more.items():
        child = node.children[name]
        if name not in members:
            members[name] = value
        elif child.kind is Kind.CONTAINER:
            _merge(child, members[name], value)
        elif child.kind is Kind.LIST:
            by_key = {entry[child.key]: entry for entry in members[name]}
            for entry in value:
                if entry[child.key] in by_key:  # or else a commit came between the two readings
                    _merge(child, by_key[entry[child.key]], entry)


def _walk(value: Any, reached: Chain, below: Chain) -> Iterator[Match]:
    """Only a list takes a generator, since a large read comes here once for each entry."""
    at = next((n for n, step in enumerate(below) if step.node.kind is Kind.LIST), len(below))
    if (value := _member(value, below[: at + 1])) is None:
        return
    reached += below[:at]
    if at == len(below):
        yield reached, value
        return
    (node, key), rest = below[at], below[at + 1 :]
    has_list = any(step.node.kind is Kind.LIST for step in rest)
    for entry in value:
        if key is None or entry[node.key] == key:
            chain = (*reached, Step(node, entry[node.key]))
            if has_list:
                yield from _walk(entry, chain, rest)
            elif (found := _member(entry, rest)) is not None:
                yield chain + rest, found


def _member(value: Any, steps: Chain) -> Any:
    for step in steps:
        if (value := value.get(step.node.name)) is None:
            break
    return value


def leaves(chain: Chain, value: Any) -> Iterator[Match]:
    """A match, taken apart."""
    if chain[-1].node.is_leafy:
        yield chain, value
    else:
        for child in children(chain, value):
            yield from leaves(*child)


def children(chain: Chain, members: Json) -> Iterator[Match]:
    for name, member in members.items():
        child = chain[-1].node.children[name]
        if child.kind is Kind.LIST:
            for entry in member:
                yield (*chain, Step(child, entry[child.key])), entry
        else:
            yield (*chain, Step(child)), member
