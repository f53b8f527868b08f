"""pyangbind classes for the path-segment module, and their way to and from NETCONF.

>>> node = psid_bindings.new()
>>> node.srv6.psid.add("2001:db8:c:f001::").description = "gold"
>>> session.edit_config(psid_bindings.to_edit_config(node), target="running")
>>> psid_bindings.from_reply(session.get()).srv6.psid["2001:db8:c:f001::"].counters.packets
"""

from collections.abc import Iterable
from typing import Any, Literal

from lxml import etree
from pyangbind.lib.yangtypes import safe_name

from psid_agent.model import MODULE, NAMESPACE, outline
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.validate import schema
from psid_bindings.generated import path_segment

__all__ = ["from_reply", "new", "to_edit_config"]

_NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
_OPERATION = f"{{{_NETCONF}}}operation"


def new() -> Any:
    """An empty path-segment container. A node's attribute is its name with _ for -."""
    return path_segment().path_segment


def to_edit_config(
    top: Any, operation: Literal["merge", "replace"] = "merge", delete: Iterable[Any] = ()
) -> str:
    """The `config` of an edit-config, with what has been set in `top`, and never with state.

    The nodes of `top` that are in `delete` are deleted instead. Anything else there is a ValueError.
    """
    config = etree.Element(f"{{{_NETCONF}}}config", nsmap={"nc": _NETCONF})
    element = etree.SubElement(config, f"{{{NAMESPACE}}}{MODULE}", nsmap={None: NAMESPACE})
    if operation != "merge":
        element.set(_OPERATION, operation)
    doomed = {id(each): each for each in delete}
    found: set[int] = set()
    _write(element, outline.top(), top, doomed, found)
    for missed in doomed.keys() - found:
        name = getattr(doomed[missed], "_yang_name", doomed[missed])
        raise ValueError(
            f"cannot delete {name!r}: give a container, a leaf, or one entry of a list or leaf-list, "
            "taken from `top` itself; a key and state cannot be deleted"
        )
    return etree.tostring(config, encoding="unicode")


def from_reply(reply: Any) -> Any:
    """The container in a reply to get or get-config, given as ncclient's object or as XML."""
    xml = getattr(reply, "xml", reply)
    parser = etree.XMLParser(resolve_entities=False, huge_tree=True)
    root = etree.fromstring(xml.encode() if isinstance(xml, str) else xml, parser)
    top = new()
    for element in root.iter(f"{{{NAMESPACE}}}{MODULE}"):
        _read(
            top,
            outline.top(),
            schema.to_json(etree.tostring(element, encoding="unicode", with_tail=False)),
        )
    return top


def _attribute(node: SchemaNode) -> str:
    return str(safe_name(node.name))


def _write(
    element: etree._Element, node: SchemaNode, holder: Any, delete: dict[int, Any], found: set[int]
) -> None:
    """Adds to `found` the id of each node of `delete` that it meets."""
    is_deleted = id(holder) in delete
    if is_deleted:
        found.add(id(holder))
        element.set(_OPERATION, "delete")
    for child in node.children.values():
        if not child.is_config:
            continue
        is_key = child.name == node.key
        for value in _instances(child, getattr(holder, _attribute(child))):
            is_doomed = id(value) in delete and not is_key
            if child.kind is Kind.LEAF and not (is_key or is_doomed or value._changed()):
                continue
            added = etree.SubElement(element, f"{{{NAMESPACE}}}{child.name}")
            if not child.is_leafy:
                _write(added, child, value, delete, found)
            elif is_doomed:
                found.add(id(value))
                added.set(_OPERATION, "delete")
            if child.kind is Kind.LEAF_LIST or (child.is_leafy and not is_doomed):
                added.text = _text(child, value)
            is_empty = not (child.is_leafy or len(added) or added.attrib)
            if is_empty or (is_deleted and not is_key):
                element.remove(added)


def _instances(node: SchemaNode, held: Any) -> Iterable[Any]:
    if node.kind is Kind.LIST:
        return list(held.values())
    return list(held) if node.kind is Kind.LEAF_LIST else [held]


def _text(node: SchemaNode, value: Any) -> str:
    if "boolean" in node.types:
        return "true" if value else "false"
    return str(value).rpartition(":")[2] if "identityref" in node.types else str(value)


def _read(holder: Any, node: SchemaNode, members: dict[str, Any]) -> None:
    for name, value in members.items():
        child = node.children.get(name)
        if child is None or name == node.key:
            continue
        held = getattr(holder, _attribute(child))
        if child.kind is Kind.CONTAINER:
            _read(held, child, value)
        elif child.kind is Kind.LIST:
            for entry in value:
                _read(held.add(entry[child.key]), child, entry)
        else:  # state has no public setter
            is_identity = "identityref" in child.types
            getattr(holder, f"_set_{_attribute(child)}")(
                _text(child, value) if is_identity else value
            )
