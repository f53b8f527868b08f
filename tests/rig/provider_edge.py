"""A router with two customers, red and blue, who have the same addresses and a table each.

West is a core port with room for long packets, and east a core port of MTU 1500. This kernel may
have no VRFs, so `iif` rules lead to the tables.
"""

from scapy.layers.inet6 import IPv6ExtHdrFragment

from tests.rig.documents import policy, psids, sid
from tests.rig.packets import FAR, FAR_PSID, NEXT, udp4, udp6
from tests.rig.router import EAST_HOP, ENDPOINT, Router, Wire

TABLES = {"red": 10, "blue": 20}
GATEWAY = {4: "10.1.0.1", 6: "fd00:1::1"}
SITE = {4: "10.1.0.10", 6: "fd00:1::10"}  # a host of either customer
REMOTE = {4: "10.2.0.10", 6: "fd00:2::10"}  # and one beyond the core
REMOTE_PREFIXES = ["10.2.0.0/24", "fd00:2::/64"]

SID_OF = {"red": "2001:db8:c:e010::", "blue": "2001:db8:c:e020::"}
LABEL_OF = {"red": 24010, "blue": 24020}
FAR_PSID_OF = {
    "srv6": {"red": "2001:db8:e:f010::", "blue": "2001:db8:e:f020::"},
    "mpls": {"red": 15010, "blue": 15020},
}
EASTWARD, LABEL_PSID = 16005, 15001

STEERED = policy("p", ["198.51.100.0/24", "2001:db8:2::/64"], [NEXT, FAR], FAR_PSID)
OVERHEAD = 40 + 8 + 3 * 16  # of that policy


def udp(version, length=100, ttl=64, tos=0, **fields):
    """A packet of `length` octets in all, in either family."""
    if version == 4:
        return udp4(size=length - 28, ttl=ttl, tos=tos, **fields)
    fields.pop("flags", None)
    return udp6(size=length - 48, hlim=ttl, tc=tos, **fields)


def outbound(version, length=100, **fields):
    return udp(version, length, **{"src": SITE[version], "dst": REMOTE[version], **fields})


def inbound(version, length=100, **fields):
    return udp(version, length, **{"src": REMOTE[version], "dst": SITE[version], **fields})


def error_in(packet):
    """An ICMP error's type, code and parameter."""
    message = bytes(packet.payload)
    return message[0], message[1], int.from_bytes(message[4:8])


class ProviderEdge(Router):
    def __init__(self, lab):
        super().__init__(lab)
        self.node.ip("link set to-east mtu 1500")
        self.wires = {"west": self.west, "east": self.east}
        for name, table in TABLES.items():
            host, port = lab.host(name), f"dev to-{name}"
            lab.link(host, self.node, mtu=1500)
            self.wires[name] = Wire(host, self.node)
            for version, subnet in ((4, "10.1.0.0/24"), (6, "fd00:1::/64")):
                length, mac = subnet.partition("/")[2], host.mac(self.node)
                self.node.ip(
                    f"address add {GATEWAY[version]}/{length} {port} noprefixroute",
                    f"route add {subnet} {port} table {table}",
                    f"neighbour add {SITE[version]} lladdr {mac} {port}",
                )
                ip = "ip", f"-{version}"
                self.node.run(*ip, *f"route add unreachable default table {table}".split())
                self.node.run(*ip, *f"rule add pref 1000 iif to-{name} table {table}".split())
        for wire in self.wires.values():  # so that nothing is on a wire but what a test causes
            wire.node.sysctl("ipv6/conf/all/disable_ipv6", 1)

    def with_tenants(self, plane="srv6", role="edge"):
        """Each has a policy of its own for the same remote prefixes, and a SID and a label."""
        segments = [NEXT, FAR] if plane == "srv6" else [EASTWARD, 16009]
        east = {"interface": "to-east", "address": EAST_HOP}
        self.configure(
            [
                *({"name": f"to-{name}"} for name in ("west", "east")),
                *({"name": f"to-{name}", "tenant": name, "role": role} for name in TABLES),
            ],
            tenant=[
                {
                    "name": name,
                    "table": table,
                    "route": [{"prefix": prefix, "policy": name} for prefix in REMOTE_PREFIXES],
                }
                for name, table in TABLES.items()
            ],
            policy=[policy(name, [], segments, FAR_PSID_OF[plane][name]) for name in TABLES],
            srv6={
                "local_sid": [
                    *ENDPOINT["local_sid"],
                    *(sid(SID_OF[name], "end-dt46", table=n) for name, n in TABLES.items()),
                ]
            },
            mpls=None
            if plane == "srv6"
            else {
                "psid": psids(LABEL_PSID),
                "local_label": [
                    {"label": EASTWARD, "action": "pop", "next_hop": east},
                    *(
                        {"label": LABEL_OF[name], "action": "pop", "table": table}
                        for name, table in TABLES.items()
                    ),
                ],
            },
        )
        return self

    def configure(self, interface=None, **members):
        super().configure(interface, **members)
        for wire in self.wires.values():
            wire.raw(moment=0)

    def once(self, packets, into="west", out="east", count=1):
        """The `count` packets that come out of the wire `out`. Nothing else may come out anywhere."""
        self.wires[into].send(*(packets if isinstance(packets, list) else [packets]))
        seen = {out: self.wires[out].receive(count)}
        seen |= {name: w.receive(moment=0) for name, w in self.wires.items() if name != out}
        assert {name: len(each) for name, each in seen.items() if each} == (
            {out: count} if count else {}
        ), {name: [packet.summary() for packet in each] for name, each in seen.items()}
        return seen[out]

    def twice(self, packets, into="west", out="east", count=1):
        """The same, and then again, since the second time may be answered from a cache."""
        first, second = (self.once(packets, into, out, count) for _ in range(2))
        assert list(map(_without_id, first)) == list(map(_without_id, second))
        return second

    def carries(self, packet, into="west", out="east"):
        return self.twice(packet, into, out)[0]

    def answers(self, packet, into="west"):
        return self.carries(packet, into, into)

    def discards(self, packet, into="west"):
        return self.twice(packet, into, count=0) == []


def _without_id(packet):
    """The bytes of a packet, but for what a sender may choose anew each time."""
    copy = packet.copy()
    if IPv6ExtHdrFragment in copy:
        copy[IPv6ExtHdrFragment].id = 0
    if getattr(copy, "proto", None) == 1:  # Linux numbers its ICMP errors
        copy.id = copy.chksum = 0
    return bytes(copy)
