"""YAML with the shape of the JSON. The module gives each value its type, so quotes do not matter."""

from collections.abc import Iterator

from psid_agent.model import MODULE, NAMESPACE, outline
from psid_agent.validate import yaml_syntax
from psid_agent.validate.document import Document, ambiguous
from psid_agent.validate.items import OPERATION, Item
from psid_agent.validate.problems import Level, Place, Unreadable
from psid_agent.validate.yaml_syntax import Value


def read(text: str, file: str) -> Document:
    top = yaml_syntax.parse(text, file)
    if not isinstance(top.content, dict):
        message = "this is neither XML, JSON nor a YAML mapping"
        raise Unreadable(top.place, message, level=Level.ERROR)
    document = Document(Place(file, 1), is_yaml=True, may_hold_state=True)
    is_bare = top.content and top.content.keys() <= outline.top().children.keys()
    ours = [top] if is_bare else list(_unwrap(top.content, document))
    if len(ours) > 1:
        raise ambiguous(ours[0].place, ours[1].place)
    if ours:
        document.start, document.items = ours[0].place, lambda: _item(MODULE, NAMESPACE, ours[0])
    return document


def of_members(members: Value) -> Document:
    """The top container's members, which stand inside another YAML file."""
    return Document(members.place, is_yaml=True, items=lambda: _item(MODULE, NAMESPACE, members))


def _unwrap(members: dict[str, Value], document: Document) -> Iterator[Value]:
    for member, value in members.items():
        module, _, name = member.rpartition(":")
        if name == MODULE:
            yield value
        elif name in ("config", "data") and isinstance(value.content, dict):
            yield from _unwrap(value.content, document)
        else:
            is_ours = module == MODULE or (not module and name in ("srv6", "mpls", "dataplane"))
            document.pass_over(name, value.place, is_ours)


def _item(name: str, namespace: str, value: Value) -> Item:
    item = Item(name, namespace, value.place)
    if isinstance(value.content, list):
        raise Unreadable(value.place, f"{name!r} cannot hold a list here", level=Level.ERROR)
    if isinstance(value.content, str):
        item.text = value.content.strip()
        item.prefix_namespace = NAMESPACE if item.text.startswith(f"{MODULE}:") else None
        return item
    for member, held in value.content.items():
        module, _, local = member.rpartition(":")
        inner = NAMESPACE if module == MODULE else module or namespace
        entries = held.content if isinstance(held.content, list) else [held]
        children = [_item(local, inner, each) for each in entries]
        if member == "@" and children and (operation := children[0].child("operation")):
            item.attributes = {OPERATION: operation.text}
        else:
            item.children += children
    return item
