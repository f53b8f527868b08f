"""Subtree and XPath filters, as the XPath that sysrepo takes: module names for prefixes."""

import re

from lxml import etree

from psid_agent.netconf import messages
from psid_agent.netconf.messages import BASE, Element, local_name, protocol_error
from psid_agent.netconf.request import Request

EVERYTHING = "/*"

_UNQUALIFIED = None, BASE, messages.NOTIFICATION  # what an element with no xmlns ends up in

# A prefix that starts a name, or a literal that is one identity; other literals are passed over.
_PREFIX = re.compile(
    r"""(['"])([A-Za-z_][\w.-]*):([\w.-]+)\1|'[^']*'|"[^"]*"|([A-Za-z_][\w.-]*):(?!:)"""
)


def from_filter(request: Request) -> str:
    """What the `filter` parameter selects. An empty result means nothing."""
    element = request.find("filter")
    if element is None:
        return EVERYTHING
    attributes = {etree.QName(name).localname: value for name, value in element.items()}
    kind = attributes.get("type", "subtree")
    if kind == "subtree":
        return from_subtree(request, element)
    if kind == "xpath" and "select" in attributes:
        return from_xpath(request, attributes["select"], element)
    tag, attribute = (
        ("missing-attribute", "select") if kind == "xpath" else ("bad-attribute", "type")
    )
    message = 'a filter has type="subtree", or type="xpath" and a select attribute'
    raise protocol_error(tag, message, bad_attribute=attribute, bad_element="filter")


def from_subtree(request: Request, element: Element) -> str:
    modules = request.endpoint.modules.values()
    for top in list(element):
        name = etree.QName(top)
        owners = [module.namespace for module in modules if name.localname in module.top_nodes]
        if owners and name.namespace in _UNQUALIFIED:  # which matches in any (RFC 6241, 6.2.1)
            _move_into(owners[0], top)
        elif name.namespace not in owners:  # no match, where sysrepo would see an error
            element.remove(top)
    for node in element.iterdescendants():  # RFC 6241, 6.2.5: whitespace does not count
        node.text = (node.text or "").strip() or None
    return request.session.subtree_to_xpath(messages.content(element))


def from_xpath(request: Request, xpath: str, element: Element) -> str:
    names = {module.namespace: module.name for module in request.endpoint.modules.values()}

    def module_of(prefix: str) -> str:
        """A prefix that is not declared may be a module's own name."""
        return names.get(element.nsmap.get(prefix, ""), prefix)

    def rename(token: re.Match[str]) -> str:
        if token[1]:
            return f"{token[1]}{module_of(token[2])}:{token[3]}{token[1]}"
        return f"{module_of(token[4])}:" if token[4] else token[0]

    return _PREFIX.sub(rename, xpath.strip())


def _move_into(namespace: str, top: Element) -> None:
    for node in top.iter():
        if etree.QName(node).namespace in _UNQUALIFIED:
            node.tag = f"{{{namespace}}}{local_name(node)}"
