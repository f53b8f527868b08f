"""One real agent between two wires: west - router - east."""

import select
import socket
import time
from contextlib import ExitStack, contextmanager

from scapy.layers.inet6 import ICMPv6MLReport2, ICMPv6ND_NA, ICMPv6ND_NS
from scapy.layers.l2 import ARP, Ether

from psid_agent import remote
from psid_agent.lab import readings
from tests.rig import packets
from tests.rig.documents import document, edit, psids, sid
from tests.rig.operations import call, notifications

ETH_P_ALL = 3
SO_RCVBUFFORCE = 33
EAST_HOP = "fe80::3"

ENDPOINT = {
    "p_flag_processing": True,
    "source_address": packets.SOURCE,
    "locator": {"name": "main", "prefix": packets.LOCATOR},
    "local_sid": [
        sid(packets.END, "end"),
        sid(packets.DT4, "end-dt4"),
        sid(packets.DT6, "end-dt6"),
        sid(packets.DT46, "end-dt46"),
    ],
    "psid": psids(packets.PSID, packets.OTHER_PSID),
}


class Wire:
    """The far end of one of the router's links."""

    def __init__(self, node, router):
        self.node, self.router = node, router
        self.open()

    def open(self):
        with self.node.inside():
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        self.socket.bind((self.node.port(self.router), 0))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)

    def frame(self, packet):
        if isinstance(packet, Ether | bytes):
            return bytes(packet)
        return bytes(Ether(dst=self.router.mac(self.node), src=self.node.mac(self.router)) / packet)

    def send(self, *sent):
        for packet in sent:
            self.socket.send(self.frame(packet))

    def raw(self, expected=0, moment=0.02):
        """The frames that have arrived. Waits up to 3 s for `expected`, and a `moment` for more."""
        frames, deadline = [], time.monotonic() + 3
        while True:
            wait = max(deadline - time.monotonic(), 0) if len(frames) < expected else moment
            if not select.select([self.socket], [], [], wait)[0]:
                return frames
            data, (_, _, kind, *_) = self.socket.recvfrom(65536)
            if kind == socket.PACKET_HOST:
                frames.append(data)

    def receive(self, expected=0, moment=0.02):
        frames = map(Ether, self.raw(expected, moment))
        return [f.payload for f in frames if not any(n in f for n in _HOUSEKEEPING)]


_HOUSEKEEPING = ARP, ICMPv6ND_NS, ICMPv6ND_NA, ICMPv6MLReport2


class Router:
    def __init__(self, lab, *options):
        self.backend, self._commits = "xdp", 0
        west, self.node, east = lab.host("west"), lab.router("r", packets.LOCATOR), lab.host("east")
        for neighbour in (west, east):
            lab.link(neighbour, self.node)
        self.west, self.east = Wire(west, self.node), Wire(east, self.node)
        self.node.ip("address add 192.0.2.1/24 dev to-west", "address add 203.0.113.1/32 dev lo")
        self.restore_network()
        self.agent = lab.agent(self.node, *options)
        self._stack = ExitStack()

    def restore_network(self):
        west, east = self.west.node, self.east.node
        for prefix in ("::/0", "0.0.0.0/0"):
            self.node.route(prefix, via=east)
        for prefix in ("2001:db8:a::/48", "2001:db8:1::/64"):
            self.node.route(prefix, via=west)
        self.node.ip(
            f"neighbour replace {packets.CLIENT4} lladdr {west.mac(self.node)} dev to-west",
            *(
                f"neighbour replace {n.link_local} lladdr {n.mac(self.node)} dev to-{n.name}"
                for n in (west, east)
            ),
        )

    def start(self):
        self.agent.start()
        self.open_session()
        return self

    def stop(self, *how):
        self.close_session()
        return self.agent.stop(*how)

    def open_session(self):
        self.session = self._stack.enter_context(self.agent.connect())

    def close_session(self):
        self._stack.close()

    def configure(self, interface=None, **members):
        """Replace the configuration, and start from zero counters and empty wires."""
        interfaces = interface or [{"name": "to-west"}, {"name": "to-east"}]
        dataplane = {"backend": self.backend, "interface": interfaces}
        members["srv6"] = ENDPOINT | members.get("srv6", {})
        config = document(dataplane=dataplane, **members)
        self.edit_xml(config.replace(">", ' nc:operation="replace">', 1))
        self.call("clear-counters")
        self.west.raw(), self.east.raw()

    def edit(self, **members):
        self.session.edit_config(edit(**members), target="running")

    def edit_xml(self, xml):
        self.session.edit_config(remote.as_edit(xml), target="running")

    def call(self, rpc, parameters=""):
        return call(self.session, rpc, parameters)

    def notifications(self, *names):
        return notifications(self.agent, *names)

    @contextmanager
    def changed(self, do, undo):
        """Runs the shell commands `do` on the router, and `undo` at the end of the block."""
        try:
            self.run_and_follow(do)
            yield
        finally:
            self.run_and_follow(undo)

    def run_and_follow(self, commands):
        """Returns once the agent has seen the change: every commit first looks at the kernel."""
        self.node.run("sh", "-ec", commands)
        self._commits += 1
        self.edit(srv6={"psid": {"id": packets.OTHER_PSID, "description": self._commits}})

    def forward(self, packet):
        """Send from the west, and return the one packet that comes out to the east."""
        self.west.send(packet)
        (out,) = self.east.receive(1)
        return out

    def swallows(self, packet):
        self.west.send(packet)
        return self.east.receive() == []

    def counts(self, psid):
        """Whether the dataplane has `psid`, found out by sending a packet with it."""
        before = self.counted().get(psid, 0)
        self.forward(packets.srv6([packets.DT46], psid))
        return self.counted().get(psid, 0) == before + 1

    def stored(self, source="running"):
        """The PSIDs in a datastore."""
        config = remote.read(self.session, "<srv6><psid/></srv6>", source)
        return {entry["id"] for entry in config.get("srv6", {}).get("psid", [])}

    def state(self, select=""):
        return remote.read(self.session, select)

    def counted(self):
        """Packets by PSID, for those that have counted any."""
        counters = readings.received(self.state())
        return {psid: traffic.packets for psid, traffic in counters.items() if traffic.packets}

    def sent(self):
        return readings.sent(self.state("<policy/>"))

    def drops(self):
        return readings.drops(self.state())

    def interface(self, name):
        entries = self.state("<dataplane/>")["dataplane"]["interface"]
        return next(entry for entry in entries if entry["name"] == name)
