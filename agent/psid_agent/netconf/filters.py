"""Subtree and XPath filters, as a list of the XPaths that libyang takes: module names for prefixes."""

import re
from collections.abc import Iterable, Iterator, Mapping

from lxml import etree

from psid_agent.datastore.modules import Module
from psid_agent.datastore.scope import literal
from psid_agent.netconf import limits, messages
from psid_agent.netconf.messages import BASE, Element, protocol_error

EVERYTHING = ("/*",)

_UNQUALIFIED = None, BASE, messages.NOTIFICATION  # what an element with no xmlns ends up in

# A prefix that starts a name, or a literal that is one identity; other literals are passed over.
_PREFIX = re.compile(
    r"""(['"])([A-Za-z_][\w.-]*):([\w.-]+)\1|'[^']*'|"[^"]*"|([A-Za-z_][\w.-]*+)(:(?!:))?"""
)


class Filters:
    """Each method gives the XPaths whose union the filter selects. None at all select nothing."""

    def __init__(self, modules: Mapping[str, Module]) -> None:
        self._modules = modules.values()
        self._names = {module.namespace: module.name for module in modules.values()}

    def parameter(self, element: Element | None) -> list[str]:
        """The `filter` parameter of RFC 6241."""
        if element is None:
            return list(EVERYTHING)
        attributes = {etree.QName(name).localname: value for name, value in element.items()}
        kind = attributes.get("type", "subtree")
        if kind == "subtree":
            return self.subtree(element)
        if kind == "xpath" and "select" in attributes:
            return self.xpath(attributes["select"], element)
        tag, attribute = (
            ("missing-attribute", "select") if kind == "xpath" else ("bad-attribute", "type")
        )
        message = 'a filter has type="subtree", or type="xpath" and a select attribute'
        raise protocol_error(tag, message, bad_attribute=attribute, bad_element="filter")

    def subtree(self, element: Element) -> list[str]:
        return _bounded(
            xpath
            for top in element
            for module in self._owners(etree.QName(top))
            for xpath in self._selected(top, "", module)
        )

    def xpath(self, xpath: str, element: Element) -> list[str]:
        declared = element.nsmap

        def module_of(prefix: str) -> str:
            """A prefix that is not declared may be a module's own name."""
            return self._names.get(declared.get(prefix, ""), prefix)

        def rename(token: re.Match[str]) -> str:
            if token[1]:
                return f"{token[1]}{module_of(token[2])}:{token[3]}{token[1]}"
            return f"{module_of(token[4])}:" if token[5] else token[0]

        (xpath,) = _bounded([xpath.strip()])
        return list(EVERYTHING) if xpath == "/" else [_PREFIX.sub(rename, xpath)] if xpath else []

    def _owners(self, name: etree.QName) -> Iterator[str]:
        """A name with no namespace matches in any (RFC 6241, 6.2.1)."""
        for module in self._modules:
            fits = name.namespace in (*_UNQUALIFIED, module.namespace)
            if fits and name.localname in module.top_nodes:
                yield module.name

    def _selected(self, node: Element, parent: str, module: str) -> Iterator[str]:
        """RFC 6241, 6.2.5: content matches are conditions, and alone they select all their siblings."""
        path = f"{parent}/{self._name(node, module)}"
        if not len(node):
            yield f"{path}[{self._equals('.', node)}]" if _content(node) else path
            return
        module = self._module(node, module) or module
        matches = [child for child in node if _content(child)]
        if all(self._module(child, module) for child in matches):
            path += "".join(f"[{self._equals(self._name(m, module), m)}]" for m in matches)
            if len(matches) == len(node):
                yield path
                return
            for child in node:
                if self._module(child, module):
                    yield from self._selected(child, path, module)

    def _module(self, node: Element, inherited: str) -> str | None:
        namespace = etree.QName(node).namespace
        return inherited if namespace in _UNQUALIFIED else self._names.get(namespace or "")

    def _name(self, node: Element, inherited: str) -> str:
        return f"{self._module(node, inherited)}:{messages.local_name(node)}"

    def _equals(self, subject: str, node: Element) -> str:
        """Text that starts with a declared prefix may be an identity."""
        values = [_content(node)]
        prefix, _, name = values[0].partition(":")
        if name and (module := self._names.get(node.nsmap.get(prefix, ""))):
            values.append(f"{module}:{name}")
        return " or ".join(f"{subject}={literal(value)}" for value in values)


def _content(node: Element) -> str:
    return "" if len(node) else (node.text or "").strip()


def _bounded(xpaths: Iterable[str]) -> list[str]:
    taken, length = [], 0
    for xpath in xpaths:
        if (length := length + len(xpath)) > limits.FILTER_BYTES:
            message = (
                f"as XPath, the filter is longer than the limit of {limits.FILTER_BYTES:,} bytes"
            )
            raise protocol_error("too-big", message)
        taken.append(xpath)
    return taken
