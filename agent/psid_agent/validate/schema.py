"""An agent's XML reply as RFC 7951 JSON, by the YANG module."""

from collections.abc import Callable
from functools import cache
from typing import Any

from lxml import etree

from psid_agent.errors import PsidError
from psid_agent.model import MODULE, NAMESPACE, outline
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.model.reader import Json

JSON_NUMBERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)}


def to_json(xml: str) -> Json:
    """The members of the top container. A later release's nodes are left out."""
    parser = etree.XMLParser(resolve_entities=False, huge_tree=True, remove_comments=True)
    try:
        top = etree.fromstring(f"<data>{xml}</data>", parser).find(f"{{{NAMESPACE}}}{MODULE}")
        return {} if top is None else _members(outline.top(), top)
    except (etree.XMLSyntaxError, ValueError) as error:
        raise PsidError(f"the agent's reply does not fit this release's model: {error}") from None


def _members(node: SchemaNode, parent: etree._Element) -> Json:
    known, found = _children(node), dict[str, Any]()
    for element in parent:
        if element.tag not in known:
            continue
        child, is_repeated, decode = known[element.tag]
        value = decode(element.text or "") if decode else _members(child, element)
        if is_repeated:
            found.setdefault(child.name, []).append(value)
        elif decode or value or child.is_presence:
            found[child.name] = value
    return found


@cache
def _children(node: SchemaNode) -> dict[Any, tuple[SchemaNode, bool, Callable[[str], Any] | None]]:
    return {
        f"{{{NAMESPACE}}}{name}": (
            child,
            child.kind in (Kind.LIST, Kind.LEAF_LIST),
            _decoder(child),
        )
        for name, child in node.children.items()
    }


def _decoder(node: SchemaNode) -> Callable[[str], Any] | None:
    if "boolean" in node.types:
        return lambda text: bool(("false", "true").index(text))
    if "identityref" in node.types:
        return lambda text: text.rpartition(":")[2]
    if JSON_NUMBERS.intersection(node.types):
        return (lambda t: int(t) if t.isdecimal() else t) if "string" in node.types else int
    return str if node.is_leafy else None
