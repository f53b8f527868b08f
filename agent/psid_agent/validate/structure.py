"""Fits a tree of items to the schema. What does not fit is reported and taken out."""

import difflib
import re

from psid_agent.model import NAMESPACE, ROOT, outline
from psid_agent.model.addresses import Prefix
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.validate.document import Document
from psid_agent.validate.items import NETCONF, OPERATION, Identity, Item
from psid_agent.validate.problems import Level, Place, Problem, closest
from psid_agent.validate.schema import JSON_NUMBERS

_OPERATIONS = ("merge", "replace", "create", "delete", "remove")
# What a server adds to a reply: with-defaults' tag, and NMDA's origin.
_REPLY_ATTRIBUTES = re.compile(
    r"\{.*(?:default:1\.0|with-defaults|ietf-origin)\}(?:default|origin)"
)
_JSON_NAMES = {dict: "an object", bool: "true or false", int: "a number", str: "a string"}
_NOT_XML_TEXT = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PREFIX = re.compile(r'[>"]([0-9a-fA-F:.]++/\d++)[<"]')


def has_host_bits(text: str) -> bool:
    """Whether XML or JSON may have a prefix that libyang would shorten without a word."""
    return any(map(_shortened, _PREFIX.findall(text)))


def _shortened(prefix: str) -> Prefix | None:
    try:
        written = Prefix.parse(prefix)
        meant = Prefix.around(*written)
    except (OSError, ValueError):
        return None
    return None if meant == written else meant


def fit(document: Document) -> tuple[Item, list[Problem]]:
    assert document.items is not None
    top, fitting = document.items(), _Fitting(document)
    top.node = outline.top()
    if top.namespace != NAMESPACE:
        found = (
            f"the namespace {top.namespace!r}" if top.namespace not in (None, NETCONF) else "none"
        )
        hint = f"name it {ROOT!r}" if document.is_json else f'add xmlns="{NAMESPACE}"'
        fitting.report(top, f"this needs the module's namespace, and has {found}", hint)
    if not fitting.accept(top):
        top.children, top.text = [], ""
    return top, fitting.problems


class _Fitting:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._noted: set[str] = set()
        self.problems: list[Problem] = []

    def report(
        self, item: Item, message: str, hint: str | None = None, related: Place | None = None
    ) -> bool:
        self.problems.append(
            Problem(item.place, str(item.path), message, Level.ERROR, hint, related)
        )
        return False

    def accept(self, item: Item) -> bool:
        """Whether `item`, whose node is known, can stay."""
        if not (self._attributes_fit(item) and self._json_fits(item)):
            return False
        if item.node.is_leafy:
            return self._value_fits(item)
        if item.text:
            self.report(item, f"this holds nodes, and no text such as {item.text[:40]!r}")
            item.text = ""
        seen: dict[Identity, Item] = {}
        for child in item.children:
            child.parent = item
            if (node := self._node_of(child, item)) is None:
                continue
            child.node = node
            if not self.accept(child):
                item.lost.add(child.name)
            elif (first := seen.setdefault(child.identity, child)) is not child:
                self.report(child, "this is given twice", related=first.place)
        item.children = list(seen.values())
        if item.node.key and not item.child(item.node.key):
            if item.node.key not in item.lost:
                self.report(item, f"this entry lacks its key, {item.node.key!r}")
            return False
        return True

    def _node_of(self, child: Item, parent: Item) -> SchemaNode | None:
        node = parent.node.children.get(child.name)
        is_foreign = child.namespace not in (parent.namespace, NAMESPACE)
        if is_foreign and not _is_mistyped(child.namespace):
            self._pass_over(child, parent, f"{child.name!r}, which is another module's")
        elif node is None:
            self._unknown(child, parent)
        elif node.is_config:
            if is_foreign:
                child.node = node
                hint = "remove its xmlns" if child.json_type is None else "remove the module's name"
                self.report(child, f"this is in the namespace {child.namespace or ''!r}", hint)
            return node
        elif self._document.may_hold_state:
            self._pass_over(child, parent, "state data, here and below")
        else:
            child.node = node
            self.report(child, "this is state, which cannot be configured", "remove it")
        return None

    def _unknown(self, child: Item, parent: Item) -> None:
        near, hint = closest(child.name, parent.node.children), None
        top = outline.top()
        homes = [n.name for n in (top, *top.descendants()) if child.name in n.children]
        if homes:
            hint = f"it belongs under {' or '.join(map(repr, dict.fromkeys(homes)))}"
        elif near:
            hint = f"did you mean {near!r}?"
        parent.lost.add(near or child.name)
        path = str(parent.path / child.name)
        self.problems.append(Problem(child.place, path, f"unknown node {child.name!r}", hint=hint))

    def _pass_over(self, child: Item, parent: Item, what: str) -> None:
        if what not in self._noted:
            self._noted.add(what)
            path = str(parent.path / child.name)
            self.problems.append(Problem(child.place, path, f"passed over {what}", Level.NOTE))

    def _attributes_fit(self, item: Item) -> bool:
        for name, value in item.attributes.items():
            if name == OPERATION and value not in _OPERATIONS:
                return self.report(
                    item, f"{value!r} is no operation", f"use {', '.join(_OPERATIONS)}"
                )
            if name != OPERATION and name.rpartition("}")[2] == "operation":
                hint = f'write nc:operation, with xmlns:nc="{NETCONF}"'
                return self.report(item, "'operation' is not in NETCONF's namespace", hint)
            if name != OPERATION and not _REPLY_ATTRIBUTES.fullmatch(name):
                return self.report(item, f"unknown attribute {name!r}")
        return True

    def _json_fits(self, item: Item) -> bool:
        if item.json_type is None:
            return True
        node = item.node
        if item.in_array != (node.kind in (Kind.LIST, Kind.LEAF_LIST)):
            return self.report(item, f"a {node.kind} is {'not ' * item.in_array}an array in JSON")
        allowed = _json_type(node, item.text)
        is_quoted_number = allowed is int and item.json_type is str and item.text.isdecimal()
        if item.json_type is not allowed and not is_quoted_number:
            return self.report(item, f"expected {_JSON_NAMES[allowed]} (RFC 7951, section 6)")
        return True

    def _value_fits(self, item: Item) -> bool:
        if item.children:
            return self.report(item, f"this holds a value, and no {item.children[0].name!r}")
        if character := _NOT_XML_TEXT.search(item.text):
            return self.report(item, f"a value cannot hold the character {character[0]!a}")
        if self._document.is_yaml and "boolean" in item.node.types:
            item.text = item.text.lower()  # YAML also writes True and TRUE
        if "identityref" in item.node.types and ":" in item.text:
            prefix, _, name = item.text.partition(":")
            if item.prefix_namespace != NAMESPACE:
                return self.report(
                    item, f"{prefix!r} does not stand for this module", f"write {name!r}"
                )
            item.text = name
        if "ipv6-prefix" in item.node.types and (meant := _shortened(item.text)):
            message = f"{item.text} has bits set after its length, so it means {meant}"
            self.problems.append(Problem(item.place, str(item.path), message, Level.WARNING))
        return True


def _is_mistyped(namespace: str | None) -> bool:
    """Whether a namespace, or a module's name in JSON, was meant to be ours."""
    if namespace in (None, NETCONF):
        return True
    return bool(
        difflib.get_close_matches(str(namespace), [NAMESPACE, outline.top().name], cutoff=0.8)
    )


def _json_type(node: SchemaNode, text: str) -> type:
    if not node.is_leafy:
        return dict
    if "boolean" in node.types:
        return bool
    is_number = JSON_NUMBERS.intersection(node.types) and (
        "string" not in node.types or ":" not in text
    )
    return int if is_number else str
