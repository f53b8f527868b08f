"""One RPC as a client wrote it, and its parameters."""

from lxml import etree

from psid_agent.datastore.session import Datastore
from psid_agent.netconf import messages
from psid_agent.netconf.client import Client
from psid_agent.netconf.messages import BASE, Element, local_name, protocol_error
from psid_agent.netconf.server import Server

_DATASTORES = "urn:ietf:params:xml:ns:yang:ietf-datastores"
# These hold data and not parameters, so the RPC's schema says nothing of their content.
_PAYLOADS = ("config", "filter", "subtree-filter")


class Request:
    def __init__(self, server: Server, client: Client, rpc: Element) -> None:
        if "message-id" not in rpc.attrib:
            raise protocol_error(
                "missing-attribute",
                "an rpc needs a message-id",
                "rpc",
                bad_attribute="message-id",
                bad_element="rpc",
            )
        if len(rpc) != 1:
            tag = "unknown-element" if len(rpc) else "missing-element"
            raise protocol_error(tag, "an rpc holds exactly one operation", bad_element="rpc")
        self.client = client
        self.server = server
        self.session = client.session
        self.operation = rpc[0]
        name = etree.QName(self.operation)
        self.namespace, self.name = name.namespace or BASE, name.localname

    def find(self, name: str) -> Element | None:
        return next((child for child in self.operation if local_name(child) == name), None)

    def text(self, name: str, default: str = "") -> str:
        child = self.find(name)
        return default if child is None else (child.text or "").strip()

    def optional(self, name: str) -> str | None:
        return None if self.find(name) is None else self.text(name)

    def choice(self, name: str) -> Element:
        """The one child of a parameter such as `source` or `target`."""
        parameter = self.find(name)
        if parameter is None or len(parameter) != 1:
            raise protocol_error("missing-element", f"{name} is missing", bad_element=name)
        return parameter[0]

    def datastore(self, name: str) -> Datastore:
        """The datastore that a parameter names, by an element or, as in NMDA, by an identity."""
        chosen = self.find(name) if name == "datastore" else self.choice(name)
        assert chosen is not None
        wanted = local_name(chosen)
        if wanted == "datastore":
            prefix, _, wanted = (chosen.text or "").strip().rpartition(":")
            if chosen.nsmap.get(prefix or None) != _DATASTORES:
                wanted = f"{prefix}:{wanted}"
        if wanted.upper() not in Datastore.__members__:
            raise protocol_error("invalid-value", f"there is no datastore {wanted!r} here")
        return Datastore[wanted.upper()]

    def authorize(self) -> None:
        """Have sysrepo check the parameters against the RPC's schema, and the user against NACM."""
        self.session.authorize(etree.tostring(self._outline(self.operation), encoding="utf-8"))

    def _outline(self, element: Element, parent: Element | None = None) -> Element:
        """A copy without payloads. ncclient often gives a parameter no namespace, or the base one."""
        name = etree.QName(element)
        namespace = self.namespace if name.namespace in (None, BASE) else str(name.namespace)
        tag, prefixes = f"{{{namespace}}}{name.localname}", dict(element.nsmap)
        if prefixes.get(None) in (None, "", BASE):
            prefixes[None] = namespace
        # Built in place: when lxml moves an element, it drops prefixes that only a value uses.
        if parent is None:
            outline = etree.Element(tag, nsmap=prefixes)
        else:
            outline = etree.SubElement(parent, tag, nsmap=prefixes)
        if name.localname not in _PAYLOADS:
            outline.text = (element.text or "").strip() or None
            for child in element:
                self._outline(child, outline)
        return outline

    def as_written(self) -> bytes:
        return etree.tostring(self.operation, encoding="utf-8", with_tail=False)


def data(body: bytes, namespace: str = BASE) -> bytes:
    return messages.wrapped("data", namespace, body)
