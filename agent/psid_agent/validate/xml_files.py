"""XML: bare, in NETCONF's envelopes, or as a saved conversation."""

import re
from collections.abc import Iterator
from functools import partial

from lxml import etree

from psid_agent.model import MODULE, NAMESPACE, outline
from psid_agent.validate.document import Document, ambiguous
from psid_agent.validate.items import MAX_DEPTH, NETCONF, Item
from psid_agent.validate.problems import Level, Place, Unreadable

Element = etree._Element

_NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"
_RESTCONF = "urn:ietf:params:xml:ns:yang:ietf-restconf"
_REPLIES = {"rpc-reply", "data"}
_ENVELOPES = {"rpc", "edit-config", "edit-data", "copy-config", "source", "config", *_REPLIES}

# Framing marks; and declarations, which no longer stand first once the text is wrapped.
_NOT_XML = re.compile(r"<\?xml\s[^>]*>|\]\]>\]\]>")
_CHUNK_MARKS = re.compile(r"\A\s*#\d+$|^##\s*\Z", re.MULTILINE)
_DOCTYPE = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE", re.DOTALL)
_PADDED_VALUE = re.compile(r">\s+[^<\s]|\s(?<=[^>\s]\s)\s*<")
_WRAPPER = "psid-file"


def read(text: str, file: str) -> Document:
    document = Document(Place(file, 1))
    root = _parse(text, file)
    if len(root) and all(map(_is_section, root)):
        document.start = _place(root[0], file)
        document.items = partial(_around_sections, root, file)
        return document
    ours = list(_unwrap(root, document))
    if len(ours) > 1:
        raise ambiguous(*(_place(element, file) for element in ours[:2]))
    for element in ours:
        document.start = _place(element, file)
        document.items = partial(_item, element, file)
        plain = etree.tostring(element, encoding="unicode", with_tail=False)
        is_edit = "operation=" in plain or document.default_operation == "none"
        if etree.QName(element).namespace == NAMESPACE and not (
            is_edit or _PADDED_VALUE.search(plain)
        ):
            document.plain = plain
    return document


def _is_section(element: Element) -> bool:
    """Whether this is a child of the top container by itself, as the docs print them."""
    name = etree.QName(element)
    if name.localname == MODULE or name.namespace not in (None, NAMESPACE):
        return False
    return name.localname in outline.top().children


def _around_sections(root: Element, file: str) -> Item:
    top = Item(MODULE, NAMESPACE, _place(root[0], file), children=_item(root, file).children)
    for item in top.walk():
        item.namespace = item.namespace or NAMESPACE
    return top


def _parse(text: str, file: str) -> Element:
    if doctype := _DOCTYPE.match(text):
        place = Place(file, text.count("\n", 0, doctype.end()) + 1)
        raise Unreadable(place, "NETCONF allows no DTD", "remove it", Level.ERROR)
    if text.lstrip().startswith("#"):
        text = _CHUNK_MARKS.sub(_blank, text)
    # The wrapper lets a file have several top elements, as sysrepocfg's exports do.
    wrapped = f"<{_WRAPPER}>{_NOT_XML.sub(_blank, text)}</{_WRAPPER}>".encode()
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True)
    too_deep = f"elements are nested deeper than the limit of {MAX_DEPTH}"
    try:
        root = etree.fromstring(wrapped, parser)
    except etree.XMLSyntaxError as error:
        place, reason = (
            Place(file, error.lineno or 1),
            re.sub(r", line \d+, column \d+", "", error.msg),
        )
        if "Excessive depth" in reason:
            raise Unreadable(place, too_deep) from None
        if unclosed := re.search(rf"mismatch: (\S+) line (\d+) and {_WRAPPER}", reason):
            reason = f"<{unclosed[1]}> of line {unclosed[2]} is never closed"
        reason = reason.replace(f"{_WRAPPER} line 1 and ", "")
        hint = f'add xmlns:nc="{NETCONF}"' if "for operation on" in reason else None
        raise Unreadable(place, f"bad XML: {reason}", hint, Level.ERROR) from None
    if deep := root.xpath("/".join("*" * (MAX_DEPTH + 1))):
        raise Unreadable(_place(deep[0], file), too_deep)
    if stray := "".join(part or "" for part in (root.text, *(e.tail for e in root))).strip():
        place = Place(file, text.count("\n", 0, max(text.find(stray[:20]), 0)) + 1)
        raise Unreadable(place, f"{stray[:40]!r} stands outside every element", level=Level.ERROR)
    return root


def _unwrap(envelope: Element, document: Document) -> Iterator[Element]:
    holds_data = etree.QName(envelope).localname in (_WRAPPER, "config", "data")
    for element in envelope:
        name, place = etree.QName(element), _place(element, document.start.file)
        is_protocol = name.namespace in (None, NETCONF, _NMDA, _RESTCONF)
        if name.localname == MODULE:
            yield element
        elif name.localname in _ENVELOPES and (is_protocol or name.namespace == NAMESPACE):
            document.may_hold_state |= name.localname in _REPLIES
            document.is_enveloped |= name.localname in ("config", "data")
            if name.localname == "copy-config":
                document.default_operation = "replace"
            yield from _unwrap(element, document)
        elif name.localname == "rpc-error":
            reason = (element.findtext("{*}error-message") or "").strip()
            raise Unreadable(place, f"this reply is an error and holds no configuration: {reason}")
        elif name.localname == "default-operation":
            document.default_operation = (element.text or "").strip()
        elif holds_data and name.localname != "hello":
            is_ours = name.namespace == NAMESPACE or (is_protocol and document.is_enveloped)
            document.pass_over(name.localname, place, is_ours)


def _item(element: Element, file: str) -> Item:
    namespace, _, name = str(element.tag).rpartition("}")
    children = [_item(child, file) for child in element]
    text = "".join([element.text or "", *(child.tail or "" for child in element)]).strip()
    item = Item(
        name, namespace[1:] or None, _place(element, file), text, children, dict(element.attrib)
    )
    if text.count(":") == 1:
        item.prefix_namespace = element.nsmap.get(text.partition(":")[0])
    return item


def _place(element: Element, file: str) -> Place:
    return Place(file, element.sourceline or 1)


def _blank(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")
