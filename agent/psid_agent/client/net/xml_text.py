"""JSON members as XML: a whole configuration, or the least edit that leads from one to another."""

from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape

from psid_agent.model import MODULE, NAMESPACE, outline
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.model.reader import Json
from psid_agent.validate.items import NETCONF

_REMOVE = ' nc:operation="remove"'
_WIDTH = 100


def whole(members: Json) -> str:
    lines = _members(outline.top(), members, "  ")
    return "\n".join([f'<{MODULE} xmlns="{NAMESPACE}">', *lines, f"</{MODULE}>\n"])


def edit(old: Json, new: Json) -> str | None:
    sections: Json = {n: {} for n, c in outline.top().children.items() if c.kind is Kind.CONTAINER}
    body = "".join(_changes(outline.top(), sections | old, sections | new))
    return f'<{MODULE} xmlns="{NAMESPACE}" xmlns:nc="{NETCONF}">{body}</{MODULE}>' if body else None


def _members(node: SchemaNode, members: Json, indent: str) -> list[str]:
    lines = []
    for name in sorted(members, key=lambda name: name != node.key):
        child, value = node.children[name], members[name]
        for each in value if isinstance(value, list) else [value]:
            lines += _element(child, each, indent)
    return lines


def _element(node: SchemaNode, value: Any, indent: str = "") -> list[str]:
    if node.is_leafy:
        return [indent + _leaf(node, value)]
    inner = _members(node, value, indent + "  ")
    if len(inner) <= 3:
        line = f"{indent}<{node.name}>{''.join(map(str.lstrip, inner))}</{node.name}>"
        if len(line) <= _WIDTH:
            return [line]
    return [f"{indent}<{node.name}>", *inner, f"{indent}</{node.name}>"]


def _leaf(node: SchemaNode, value: Any, attribute: str = "") -> str:
    text = str(value).lower() if isinstance(value, int) else escape(value).replace("\r", "&#13;")
    if "identityref" in node.types:
        text = text.rpartition(":")[2]
    return f"<{node.name}{attribute}>{text}</{node.name}>"


def _changes(node: SchemaNode, old: Json, new: Json) -> Iterator[str]:
    for name in old | new:
        child, before, after = node.children[name], old.get(name), new.get(name)
        if before == after:
            continue
        if child.kind is Kind.LIST:
            yield from _entries(child, before or [], after or [])
        elif child.kind is Kind.LEAF_LIST:
            were, are = set(before or []), set(after or [])
            yield from (_leaf(child, each, _REMOVE) for each in were - are)
            yield from (_leaf(child, each) for each in are - were)
        elif after is None:
            yield _leaf(child, before, _REMOVE) if child.is_leafy else f"<{name}{_REMOVE}/>"
        elif child.is_leafy or before is None:
            yield from _element(child, after)
        elif inner := "".join(_changes(child, before, after)):
            yield f"<{name}>{inner}</{name}>"


def _entries(node: SchemaNode, old: list[Json], new: list[Json]) -> Iterator[str]:
    assert node.key is not None
    before, after = ({entry[node.key]: entry for entry in entries} for entries in (old, new))
    for key in before | after:
        named = _leaf(node.children[node.key], key)
        if key not in after:
            yield f"<{node.name}{_REMOVE}>{named}</{node.name}>"
        elif key not in before:
            yield from _element(node, after[key])
        elif inner := "".join(_changes(node, before[key], after[key])):
            yield f"<{node.name}>{named}{inner}</{node.name}>"
