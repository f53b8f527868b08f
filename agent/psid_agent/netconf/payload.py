"""The `config` parameter: refuses what libyang would let through and sysrepo would misread.

XPath finds the few elements that need a look, so a large edit is not walked in Python.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lxml import etree

from psid_agent.datastore import repetitions, trees
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.modules import Module
from psid_agent.datastore.nodes import Schema
from psid_agent.datastore.trees import Format
from psid_agent.netconf import messages
from psid_agent.netconf.messages import BASE, Element, local_name

_YANG = "urn:ietf:params:xml:ns:yang:1"
# RFC 6243's, and the one that libyang has used for it.
_DEFAULTS = (
    "urn:ietf:params:xml:ns:netconf:default:1.0",
    "urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults",
)
_OPERATION = f"{{{BASE}}}operation"
_INSERT, _KEY, _VALUE = (f"{{{_YANG}}}{name}" for name in ("insert", "key", "value"))
_DEFAULT_MARKS = {f"{{{namespace}}}default" for namespace in _DEFAULTS}
_DELETES = "(.='delete' or .='remove')"

# These say faster than XPath that there is nothing to find.
_EMPTY_TAG = re.compile(rb"<[^/][^>]*+(?:(?<=/)>|>\s*</|>\s*&#)")
_ATTRIBUTE = re.compile(rb' (?!xmlns[:=])[^\s<>="]+="')


def _xpath(expression: str) -> etree.XPath:
    return etree.XPath(expression, namespaces={"nc": BASE})


_ATTRIBUTES = _xpath("count(descendant::*/@*)")
_OPERATIONS = _xpath("count(descendant::*/@nc:operation)")
_WITH_ATTRIBUTES = _xpath("descendant::*[@*]")
_WITH_OTHER_ATTRIBUTES = _xpath("descendant::*[count(@*) > count(@nc:operation)]")
_EMPTY = _xpath("descendant::*[not(*)][not(normalize-space())]")
_WITH_BOTH_QUOTES = _xpath("""descendant::text()[contains(., "'")][contains(., '"')]/..""")
_PADDED_OPERATIONS = _xpath("descendant::*/@nc:operation[. != normalize-space()]/..")
_WRITES_IN_DELETIONS = _xpath(
    f"descendant::*[@nc:operation[not{_DELETES}]][ancestor::*/@nc:operation[{_DELETES}]]"
)


@dataclass(frozen=True)
class Edit:
    xml: bytes
    strict_part: bytes | None  # if it deletes leaves that have no value: the rest of it
    has_defaults: bool  # nodes that libyang would drop as defaults, and not see as repeated

    @property
    def may_create(self) -> bool:
        return b'operation="create"' in self.xml  # lxml has one way to write it

    @property
    def options(self) -> int:
        """Only a lenient parse lets a leaf through without a value."""
        return trees.CONFIG if self.strict_part is None else trees.LENIENT


class Payload:
    """Use while the YANG context is held."""

    def __init__(self, config: Element, context: Any, modules: Mapping[str, Module]) -> None:
        self._config = config
        self._context = context
        self._modules = {module.namespace: module.name for module in modules.values()}
        self._schemas: dict[tuple[str, ...], Schema | None] = {}
        if any((text or "").strip() for text in (config.text, *(top.tail for top in config))):
            raise _bad_element("bad-element", config, "config holds elements, and no text")

    def require_nameable(self) -> None:
        """For a user whom NACM restricts: sysrepo crashes on an entry that it has no path for."""
        for element in _WITH_BOTH_QUOTES(self._config):
            if (schema := self._schema(element)) and (schema.is_key or schema.is_leaf_list):
                message = "access rules cannot be applied to a key with both ' and \" in it"
                raise _bad_element("invalid-value", element, message, self._path(element))

    def as_edit(self) -> Edit:
        config, xml = self._config, messages.content(self._config)
        empty = _EMPTY(config) if _EMPTY_TAG.search(xml) else []
        has_defaults = self._repeats_a_container(empty)
        attributes = _ATTRIBUTES(config) if _ATTRIBUTE.search(xml) else 0
        if attributes and attributes != _OPERATIONS(config):
            for element in _WITH_OTHER_ATTRIBUTES(config):
                self._check_attributes(element)
                has_defaults |= not _DEFAULT_MARKS.isdisjoint(element.attrib)
        for element in _PADDED_OPERATIONS(config) if attributes else []:
            raise _bad_attribute("bad-attribute", element, _OPERATION, "no such operation exists")
        for element in _WRITES_IN_DELETIONS(config) if attributes > 1 else []:
            message = "only delete and remove can apply inside a node that is deleted"
            raise _bad_attribute("bad-attribute", element, _OPERATION, message)
        leaves = [element for element in empty if self._is_deleted_leaf(element)]
        for leaf in leaves:
            leaf.getparent().remove(leaf)
        return Edit(xml, messages.content(config) if leaves else None, has_defaults)

    def as_configuration(self) -> bytes:
        """For copy-config and validate, in which each node appears once and has no operation."""
        marked = _WITH_ATTRIBUTES(self._config)
        for element in marked:
            for name in set(element.keys()) - _DEFAULT_MARKS:
                message = "a whole configuration has no such attribute; only an edit may"
                raise _bad_attribute("unknown-attribute", element, name, message)
        xml = messages.content(self._config)
        with trees.parsed(self._context, xml, Format.XML, trees.CONFIG) as tree:
            if marked or self._repeats_a_container(_EMPTY(self._config)):
                repetitions.require_agreement(tree, "replace")
            elif fault := repetitions.find(self._context, tree):
                raise Rejected(fault)
        return xml

    def _repeats_a_container(self, empty: list[Element]) -> bool:
        """Whether one of these elements is in a container that is given twice, or is one."""
        for element in {each for inner in empty for each in (inner, *inner.iterancestors())}:
            schema = self._schema(element)
            if schema and schema.is_inner and not schema.is_list and _is_repeated(element):
                return True
        return False

    def _check_attributes(self, element: Element) -> None:
        names = set(element.keys()) - _DEFAULT_MARKS - {_OPERATION}
        if (schema := self._schema(element)) is None:
            return  # libyang names the element that it does not know
        anchor = _KEY if schema.is_list else _VALUE
        for name in sorted(names - ({_INSERT, anchor} if schema.is_ordered_by_user else set())):
            message = f'"{schema.name}" takes no attribute "{etree.QName(name).localname}"'
            if name == "operation":
                message = f'the attribute "operation" needs the namespace {BASE}'
            raise _bad_attribute("unknown-attribute", element, name, message)
        needs_anchor = element.get(_INSERT) in ("before", "after")
        if needs_anchor != (anchor in names):
            tag = "missing-attribute" if needs_anchor else "unknown-attribute"
            message = f'"{etree.QName(anchor).localname}" goes with insert "before" or "after"'
            raise _bad_attribute(tag, element, anchor, message)

    def _is_deleted_leaf(self, element: Element) -> bool:
        """For an empty element. sysrepo would take an empty entry for the first one."""
        if element.get(_OPERATION) not in ("delete", "remove"):
            return False
        schema = self._schema(element)
        if schema is None or not schema.is_config:
            return False
        if schema.is_leaf_list or schema.is_key:
            message = f'"{schema.name}" needs its value, to say which entry is deleted'
            raise _bad_element("missing-element", element, message, self._path(element))
        if not schema.is_leaf:
            return False
        if _is_repeated(element):
            message = f'"{schema.name}" is given more than once'
            raise _bad_element("bad-element", element, message, self._path(element))
        for name in set(element.keys()) - {_OPERATION}:
            raise _bad_attribute("unknown-attribute", element, name, "a deleted leaf takes none")
        return not (element.tail or "").strip()  # stray text is for the strict parse to refuse

    def _lineage(self, element: Element) -> tuple[str, ...]:
        parent = element.getparent()
        above = () if parent is None or parent is self._config else self._lineage(parent)
        return (*above, str(element.tag))

    def _path(self, element: Element) -> str:
        names = map(etree.QName, self._lineage(element))
        return "".join(f"/{self._modules.get(n.namespace or '', '')}:{n.localname}" for n in names)

    def _schema(self, element: Element) -> Schema | None:
        lineage = self._lineage(element)
        if lineage not in self._schemas:
            self._schemas[lineage] = Schema.at(self._context, self._path(element))
        return self._schemas[lineage]


def _is_repeated(element: Element) -> bool:
    parent = element.getparent()
    return parent is not None and len(parent.findall(str(element.tag))) > 1


def _bad_element(tag: str, element: Element, message: str, path: str | None = None) -> Rejected:
    return Rejected(Fault(tag, message, path, info={"bad-element": local_name(element)}))


def _bad_attribute(tag: str, element: Element, name: str, message: str) -> Rejected:
    attribute, bearer = etree.QName(name).localname, local_name(element)
    info = {"bad-attribute": attribute, "bad-element": bearer}
    return Rejected(Fault(tag, f'attribute "{attribute}" of "{bearer}": {message}', info=info))
