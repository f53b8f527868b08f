"""NETCONF's XML: reading it safely, and writing hellos, replies and errors (RFC 6241)."""

import codecs
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from lxml import etree

from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.modules import Module
from psid_agent.netconf import limits

Element = etree._Element
Body = bytes | Iterator[bytes]

BASE = "urn:ietf:params:xml:ns:netconf:base:1.0"
NOTIFICATION = "urn:ietf:params:xml:ns:netconf:notification:1.0"
OK = b"<ok/>"

_PIECE, _PACKED_PIECE = 1 << 16, 1 << 12
_XML_LANG = "{http://www.w3.org/XML/1998/namespace}lang"
_NOT_XML_TEXT = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_TOO_DEEP = "/".join("*" * limits.NESTING)
# A quoted literal, or a name with or without a module.
_PATH_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|(?<=[/\[])(?:([\w.-]+):)?([A-Za-z_][\w.-]*)""")


def protocol_error(tag: str, message: str, layer: str = "protocol", **info: str) -> Rejected:
    details = {name.replace("_", "-"): value for name, value in info.items()}
    return Rejected(Fault(tag, message, layer=layer, info=details))


def parse(message: bytes) -> Element:
    """The message's root element. NETCONF is UTF-8, whatever a declaration says."""
    if re.match(rb"(?:\s|\xef\xbb\xbf|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE", message, re.DOTALL):
        raise protocol_error("malformed-message", "a message may not have a DTD", "rpc")
    parser = etree.XMLParser(
        encoding="utf-8", resolve_entities=False, remove_comments=True, remove_pis=True
    )
    too_deep = f"elements are nested deeper than the limit of {limits.NESTING}"
    try:
        root = etree.fromstring(message.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        if "Excessive depth" in error.msg:
            raise protocol_error("too-big", too_deep, "rpc") from None
        raise protocol_error("malformed-message", f"bad XML: {error.msg}", "rpc") from None
    if root.xpath(f"boolean({_TOO_DEEP})"):
        raise protocol_error("too-big", too_deep, "rpc")
    return root


def local_name(element: Element) -> str:
    return etree.QName(element).localname


def content(element: Element) -> bytes:
    """The children of `element`, each with the namespace declarations in scope."""
    return b"".join(etree.tostring(child, encoding="utf-8", with_tail=False) for child in element)


def hello(capabilities: Iterable[str], session_id: int) -> bytes:
    root = etree.Element(f"{{{BASE}}}hello", nsmap={None: BASE})
    listed = _add(root, "capabilities")
    for capability in capabilities:
        _add(listed, "capability", capability)
    _add(root, "session-id", str(session_id))
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True)


def reply(request: Element | None, body: Body) -> Iterator[bytes]:
    """An rpc-reply in pieces, with every attribute of its rpc."""
    attributes = dict(request.attrib) if request is not None else {}
    root = etree.Element(f"{{{BASE}}}rpc-reply", attributes, nsmap={None: BASE})
    opening = etree.tostring(root, encoding="utf-8").removesuffix(b"/>")
    pieces = iter([body] if isinstance(body, bytes) else body)
    pending = b"%b>%b" % (opening, next(pieces))
    for piece in pieces:  # a short reply is one piece, and so one write
        if len(pending) >= _PIECE:
            yield pending
            pending = b""
        pending += piece
    yield pending + b"</rpc-reply>"


def unpacked(name: str, namespace: str, packed: bytes) -> Iterator[bytes]:
    """As `wrapped`, but from zlib's format and bit by bit, so that a slow client costs no memory."""
    yield b'<%b xmlns="%b">' % (name.encode(), namespace.encode())
    inflater, decoder = zlib.decompressobj(), codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(packed), _PACKED_PIECE):
        # ncclient decodes each chunk by itself, so no piece ends inside a character.
        yield decoder.decode(inflater.decompress(packed[start : start + _PACKED_PIECE])).encode()
    yield b"</%b>" % name.encode()


def wrapped(name: str, namespace: str, body: bytes) -> bytes:
    return b'<%b xmlns="%b">%b</%b>' % (name.encode(), namespace.encode(), body, name.encode())


def notification(body: bytes, when: float) -> bytes:
    time = b"<eventTime>%b</eventTime>" % date_and_time(when).encode()
    return wrapped("notification", NOTIFICATION, time + body)


def date_and_time(when: float) -> str:
    return datetime.fromtimestamp(when, UTC).isoformat()


def errors(faults: Sequence[Fault], modules: Mapping[str, Module], base_1_1: bool) -> bytes:
    if not base_1_1:  # which has no malformed-message (RFC 6241, appendix A)
        faults = [
            replace(fault, tag="operation-failed") if fault.tag == "malformed-message" else fault
            for fault in faults
        ]
    return b"".join(etree.tostring(_error(fault, modules), encoding="utf-8") for fault in faults)


def _error(fault: Fault, modules: Mapping[str, Module]) -> Element:
    root = etree.Element(f"{{{BASE}}}rpc-error", nsmap={None: BASE})
    _add(root, "error-type", fault.layer)
    _add(root, "error-tag", fault.tag)
    _add(root, "error-severity", "error")
    if fault.app_tag:
        _add(root, "error-app-tag", fault.app_tag)
    if fault.path:
        _add(root, "error-path", *_prefixed(fault.path, modules))
    _add(root, "error-message", fault.message).set(_XML_LANG, "en")
    if fault.info:
        info = _add(root, "error-info")
        for name, value in fault.info.items():
            _add(info, name, value)
    return root


def _prefixed(path: str, modules: Mapping[str, Module]) -> tuple[str, dict[str, str]]:
    """An RFC 7951 path as XML has it: every name with a prefix, and the prefixes' namespaces."""
    namespaces: dict[str, str] = {}
    current: Module | None = None

    def qualify(token: re.Match[str]) -> str:
        nonlocal current
        if token[1]:
            current = modules.get(token[1])
        if not token[2] or current is None:
            return token[0]
        namespaces[current.prefix] = current.namespace
        return f"{current.prefix}:{token[2]}"

    return _PATH_TOKEN.sub(qualify, path), namespaces


def _add(
    parent: Element, name: str, text: str = "", namespaces: Mapping[str, str] | None = None
) -> Element:
    child = etree.SubElement(parent, f"{{{BASE}}}{name}", nsmap=namespaces)
    child.text = _NOT_XML_TEXT.sub("\ufffd", text) or None
    return child
