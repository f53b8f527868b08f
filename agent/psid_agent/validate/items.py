"""A document as a tree that records where each node stood, the same for XML and JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from xml.sax.saxutils import escape

from psid_agent.model import NAMESPACE, outline
from psid_agent.model.findings import TOP, NodePath, Step
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.validate.problems import Place

NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
OPERATION = f"{{{NETCONF}}}operation"
MAX_DEPTH = 64

Identity = tuple[str, str | None]  # tells an item from its siblings: its name, and its key if any


@dataclass(eq=False)
class Item:
    name: str
    namespace: str | None
    place: Place
    text: str = ""
    children: list["Item"] = field(default_factory=list)
    attributes: Mapping[str, str] = field(default_factory=dict)
    prefix_namespace: str | None = None  # of the prefix that the text starts with
    json_type: type | None = None
    in_array: bool = False

    # Filled in once the item is known to be a node of the module.
    node: SchemaNode = field(init=False, repr=False)
    parent: "Item | None" = field(default=None, repr=False)
    lost: set[str] = field(default_factory=set)  # names of children taken out for their errors

    @property
    def operation(self) -> str | None:
        return self.attributes.get(OPERATION)

    @cached_property
    def key(self) -> str | None:
        """The canonical key of a list entry, or value of a leaf-list entry."""
        if self.node.kind is Kind.LEAF_LIST:
            leaf, text = self.node, self.text
        elif self.node.key and (child := self.child(self.node.key)):
            leaf, text = self.node.children[self.node.key], child.text
        else:
            return None
        try:
            return leaf.canonical(text)
        except ValueError:
            return text

    @property
    def identity(self) -> Identity:
        return self.name, self.key

    @property
    def path(self) -> NodePath:
        if self.parent is None:
            return TOP
        if self.key is None:
            return self.parent.path / self.name
        return self.parent.path.entry(self.name, self.node.key or ".", self.key)

    def child(self, name: str) -> "Item | None":
        return next((child for child in self.children if child.name == name), None)

    def walk(self) -> Iterator["Item"]:
        yield self
        for child in self.children:
            yield from child.walk()


def empty_top(place: Place) -> Item:
    top = Item(outline.top().name, NAMESPACE, place)
    top.node = outline.top()
    return top


class Locator:
    """Finds items by path, in a tree that does not change meanwhile."""

    def __init__(self, top: Item) -> None:
        self._top = top
        self._children: dict[Item, dict[Identity, Item]] = {}

    def nearest(self, path: NodePath) -> tuple[Item, str | None]:
        """The deepest item on `path`, and the name of the next node if that is absent."""
        item = self._top
        for step in path.steps:
            if (child := self.child(item, step)) is None:
                return item, step.name
            item = child
        return item, None

    def child(self, item: Item, step: Step) -> Item | None:
        if item not in self._children:
            self._children[item] = {child.identity: child for child in item.children}
        return self._children[item].get((step.name, step.value if step.key else None))


def to_xml(top: Item, operations: bool = False) -> str:
    def element(item: Item, declarations: str = "") -> str:
        operation = f' nc:operation="{item.operation}"' if operations and item.operation else ""
        text = escape(item.text, {"\n": "&#10;", "\r": "&#13;"})
        key_first = sorted(item.children, key=lambda child: child.name != item.node.key)
        inner = "".join(map(element, key_first))
        return f"<{item.name}{declarations}{operation}>{text}{inner}</{item.name}>"

    return element(top, f' xmlns="{NAMESPACE}" xmlns:nc="{NETCONF}"')
