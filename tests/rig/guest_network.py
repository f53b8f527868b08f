"""The network in the guest, as the tests on this side see it."""

from lxml import etree

from psid_agent import remote
from psid_agent.client import echo
from psid_agent.errors import PsidError
from psid_agent.lab import traffic
from psid_agent.model import NAMESPACE
from psid_agent.validate import schema
from tests.rig import guest_wires
from tests.rig.documents import NC, document, elements


class Network:
    """client - headend - transit1 - egress - server. transit1 is plain Linux."""

    def __init__(self, guest):
        self.guest = guest
        self.lab, self.agents = guest(guest_wires.start)
        self.linux = self.lab["transit1"]

    def configure(self, name, backend="xdp", interface=None, **members):
        node = self.lab[name]
        interfaces = interface or [{"name": node.port(peer)} for peer in node.neighbours]
        whole = document(dataplane={"backend": backend, "interface": interfaces}, **members)
        config = remote.as_edit(whole.replace(">", ' nc:operation="replace">', 1))
        self._call(name, f"<edit-config><target><running/></target>{config}</edit-config>")

    def state(self, name, select=""):
        subtree = f'<path-segment xmlns="{NAMESPACE}">{select}</path-segment>'
        reply = self._call(name, f'<get><filter type="subtree">{subtree}</filter></get>')
        return schema.to_json(etree.tostring(reply.find(".//{*}path-segment"), encoding="unicode"))

    def udp(self, address, count):
        """How many of the client's datagrams reach the server."""
        return self.guest(traffic.udp, self.lab["client"], self.lab["server"], address, count)

    def trace(self, policy, flows=1):
        """What the headend finds on the policy's only list."""
        leaves = elements({"policy": policy, "flows": flows, "count": 1, "timeout": 3000})
        reply = self._call("headend", f'<trace xmlns="{NAMESPACE}">{leaves}</trace>')
        return echo.members(reply.find("{*}segment-list"))

    def _call(self, name, operation):
        rpc = f'<rpc xmlns="{NC}" message-id="1">{operation}</rpc>'
        reply = etree.fromstring(self.guest(guest_wires.netconf, self.agents[name], rpc.encode()))
        if (error := reply.find("{*}rpc-error")) is not None:
            raise PsidError(" ".join(error.itertext()))
        return reply
