"""pyangbind classes for the path-segment module, and their way to and from NETCONF.

>>> node = psid_bindings.new()
>>> node.srv6.psid.add("2001:db8:c:f001::").description = "gold"
>>> session.edit_config(psid_bindings.to_edit_config(node), target="running")
>>> psid_bindings.from_reply(session.get()).srv6.psid["2001:db8:c:f001::"].counters.packets
"""

from collections.abc import Iterable, Iterator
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

    The list entries and containers of `top` that are in `delete` are deleted instead.
    """
    config = etree.Element(f"{{{_NETCONF}}}config", nsmap={"nc": _NETCONF})
    element = etree.SubElement(config, f"{{{NAMESPACE}}}{MODULE}", nsmap={None: NAMESPACE})
    if operation != "merge":
        element.set(_OPERATION, operation)
    _write(element, outline.top(), top, {id(each) for each in delete})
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


def _write(element: etree._Element, node: SchemaNode, holder: Any, delete: set[int]) -> None:
    is_deleted = id(holder) in delete
    if is_deleted:
        element.set(_OPERATION, "delete")
    for child in node.children.values():
        if child.is_config and (not is_deleted or child.name == node.key):
            for value in _instances(
                child, getattr(holder, _attribute(child)), child.name == node.key
            ):
                added = etree.SubElement(element, f"{{{NAMESPACE}}}{child.name}")
                if child.is_leafy:
                    added.text = _text(child, value)
                else:
                    _write(added, child, value, delete)
                    if not len(added) and not added.attrib:
                        element.remove(added)


def _instances(node: SchemaNode, held: Any, is_key: bool) -> Iterator[Any]:
    if node.kind is Kind.LIST:
        yield from held.values()
    elif node.kind is Kind.LEAF_LIST:
        yield from held
    elif node.kind is Kind.CONTAINER or is_key or held._changed():
        yield held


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
