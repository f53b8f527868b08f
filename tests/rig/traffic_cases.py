"""A seeded set of packets for the provider edge: each is a plain one with some oddities."""

import random
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count, product

from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    IPv6,
    IPv6ExtHdrFragment,
    IPv6ExtHdrSegmentRoutingTLVPadN,
)
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Raw

from tests.rig import packets, twins
from tests.rig.guest_wires import UDP_PORT
from tests.rig.outcomes import IPV4, IPV6, LABELS

HEADEND = "into-srv6", "into-mpls"
TRANSIT = "end", "end-psp", "end-x", "next-csid", "binding-sid"
EGRESS = "end-dt6", "end-dt46"
SWITCHED = "swap", "pop", "binding-label"
POPPED = "psid", "label-and-psid"
SRV6, LABELLED = (*TRANSIT, *EGRESS), (*SWITCHED, *POPPED)
SERVICES = "route", *HEADEND, *SRV6, *LABELLED

IPV4_OPTIONS = {
    "padding": "01010100",
    "router-alert": "94040000",
    "record-route": "0707040000000000",
    "timestamp": "4408090000000000",  # full, so it is counted and takes no time
    "unknown": "9e040000",
    "source-route": "8307040a01000100",
    "overlong": "9e090000",
}
# An extension header's protocol, and what follows its Next Header field.
EXTENSIONS = {
    "hop-padding": (0, "00010400000000"),
    "hop-router-alert": (0, "00050200000100"),
    "hop-skip": (0, "001e0400000000"),
    "hop-discard": (0, "005e0400000000"),
    "hop-complain": (0, "009e0400000000"),
    "hop-overlong": (0, "001e0900000000"),
    "destination-padding": (60, "00010400000000"),
    "destination-skip": (60, "001e0400000000"),
    "destination-complain": (60, "009e0400000000"),
    "spent-route": (43, "00fd0000000000"),
    "atomic-fragment": (44, "00000000000007"),
}
_FILLING = bytes(range(251)) * 8
_WAYS = {
    "into-srv6": twins.OVER_SRV6,
    "into-mpls": twins.OVER_MPLS,
    "binding-label": twins.OVER_MPLS,
}
_SOURCES = {
    "zero": {4: "0.0.0.0", 6: "::"},
    "loopback": {4: "127.0.0.1", 6: "::1"},
    "multicast": {4: "224.0.0.5", 6: "ff0e::5"},
    "link-local": {4: "169.254.0.5", 6: "fe80::5"},
    "unrouted": {4: "203.0.113.5", 6: "3fff::5"},
}

_FATAL = ["hop-discard", "hop-complain", "hop-overlong", "destination-complain"]
_HARMLESS = [name for name in EXTENSIONS if name not in _FATAL]

# By its name, an oddity's values that are sound, and those that a router may refuse.
_OF_ANY = {
    "tag": (["priority", "two-priorities"], ["unknown"]),
    "mac": ([], ["02:00:00:00:ee:02", "ff:ff:ff:ff:ff:ff"]),
    "trailer": ([2, 22], [-4]),
    "ttl": ([2, 3, 255], [0, 1]),
    "tos": ([1, 2, 3, 0xB8, 0xBA], []),
    "excess": ([-30, -1, 0], [1, 8, 200]),  # over what fits the way out
    "fragment": (["first", "later"], []),
    "payload": (["tcp", "echo", "error", "bad-udp-checksum"], []),
    "source": ([], list(_SOURCES)),
    "destination": ([], ["router", "unrouted"]),
    "header": ([], ["too-long", "wrong-version"]),
}
_OF_VERSION = {
    4: {
        "option": (list(IPV4_OPTIONS)[:-2], ["source-route", "overlong"]),
        "df": ([True], []),
        "checksum": ([], [0xBAD]),
    },
    6: {"extension": (_HARMLESS, _FATAL), "flow_label": ([0x12345], [])},
}
_OF_SRV6 = {
    "hop_limit": ([2, 255], [0, 1]),
    "outer_tos": ([1, 2, 0xB8], [3]),
    "outer_source": ([], list(_SOURCES)),
    "before_srh": (_HARMLESS, _FATAL),
    "after_srh": (["destination-padding", "atomic-fragment"], ["destination-complain"]),
    "srh": (["psid", "tlv", "reduced"], ["absent", "left-too-high", "last-too-high", "other-end"]),
    "outer_fragments": ([], [True]),
}
_OF_LABELS = {
    "label_ttl": ([2, 3, 255], [0, 1]),
    "label_class": ([5], []),
    "stack": (["null-above", "label-below"], ["unknown-above", "no-ip"]),
}
# These only show together.
_COMBINED = [
    *({"excess": excess, "df": True} for excess in (0, 1)),
    *({"excess": 1, "option": name} for name in ("router-alert", "record-route")),
    *({"excess": 1, "fragment": part} for part in ("first", "later")),
    *({"ttl": 1, "payload": "error"}, {"ttl": 1, "fragment": "later"}, {"ttl": 1, "excess": 1}),
    *({"excess": 0, "trailer": 22}, {"excess": 0, "tag": "priority"}),
    *({"tos": inner, "outer_tos": outer} for inner, outer in product((1, 2, 3), repeat=2)),
]
_CLASHES = [
    # Linux would answer when it gives up reassembling, in the middle of another case.
    (("fragment", "first"), ("destination", "router")),
    # Only a first fragment has these (RFC 791, 3.1).
    *((("fragment", "later"), ("option", name)) for name in ("record-route", "timestamp")),
]


@dataclass(frozen=True)
class Case:
    service: str
    version: int
    west: twins.Link
    east: twins.Link
    odd: dict = field(default_factory=dict)
    number: int = 0  # gives it a source of its own, since errors are limited for each source

    def __str__(self):
        return f"{self.service} IPv{self.version} {self.west.kind}>{self.east.kind} {self.odd}"

    def __hash__(self):
        return hash((self.service, self.number, frozenset(self.odd.items())))

    def has(self, name, *values):
        return name in self.odd and (not values or self.odd[name] in values)

    def but(self, service=None, **changes):
        """None takes an oddity away."""
        odd = {name: value for name, value in (self.odd | changes).items() if value is not None}
        return replace(self, service=service or self.service, odd=odd)

    @cached_property
    def plain(self):
        return replace(self, odd={})

    @cached_property
    def burst(self):
        """The wire, and the frames to send on it."""
        is_ipv6 = self.service in SRV6 or self.version == 6
        protocol = LABELS if self.service in LABELLED else IPV6 if is_ipv6 else IPV4
        return self.west.wire, [self._framed(protocol, each) for each in self.packets()]

    def packets(self):
        if self.service in SRV6:
            return self._over_srv6()
        return [self._labelled() if self.service in LABELLED else self.inner()]

    def inner(self):
        if not self.has("excess"):
            return self._inner(64)
        return self._inner(self.room + self.odd["excess"] - len(self._inner(0)))

    @property
    def room(self):
        """For the inner packet, on the way out."""
        if self.service in TRANSIT:
            bare = self.but(before_srh=None)._outer(b"", 0)
            outer = len(bare) + 8 * self.has("before_srh") + 8 * self.has("after_srh")
            popped = 0 if self.has("srh", "psid") else len(bare) - 40
            change = {"end-psp": -popped, "binding-sid": twins.SRV6_OVERHEAD}
            return self.east.mtu - outer - change.get(self.service, 0)
        below = 4 * (self.service in LABELLED and self.has("stack", "label-below"))
        added = {"into-srv6": twins.SRV6_OVERHEAD, "into-mpls": twins.MPLS_OVERHEAD}
        return (
            self.east.mtu - below - (added | {"swap": 4, "binding-label": 8}).get(self.service, 0)
        )

    def _source(self, version, oddity, link):
        if self.has(oddity):
            return _SOURCES[self.odd[oddity]][version]
        return link.beyond(version, host=1 + self.number % 250)

    def _inner(self, size):
        odd, version = self.odd, self.version
        way = _WAYS.get(self.service, twins.ROUTED)
        home = twins.WEST["vrf"] if self.service == "end-dt46" else self.west
        destination = {
            None: self.east.beyond(version, way, 9),
            "router": self.east.address(version, 1),
            "unrouted": _SOURCES["unrouted"][version] + "0",
        }[odd.get("destination")]
        ends = {"src": self._source(version, "source", home), "dst": destination}
        ttl, tos, part = odd.get("ttl", 64), odd.get("tos", 0), odd.get("fragment")
        protocol, body = self._upper_layer((IP if version == 4 else IPv6)(**ends), size)
        more, offset = int(part == "first"), 400 * (part == "later")
        if version == 4:
            options = bytes.fromhex(IPV4_OPTIONS.get(odd.get("option"), ""))
            header = IP(**ends, ttl=ttl, tos=tos, proto=protocol, id=self.number % 0xFFFF + 1)
            header.flags, header.frag = more | 2 * self.has("df"), offset
            header.chksum, header.options = odd.get("checksum"), [Raw(options)]
        else:
            if part:
                piece = IPv6ExtHdrFragment(nh=protocol, m=more, offset=offset, id=self.number)
                protocol, body = 44, bytes(piece) + body
            protocol, body = self._extended("extension", protocol, body)
            header = IPv6(**ends, hlim=ttl, tc=tos, nh=protocol, fl=odd.get("flow_label", 0))
        if self.has("header", "too-long"):
            return bytes(header / (body + bytes(40)))[:-40]
        if self.has("header", "wrong-version"):
            header.version = 5
        return bytes(header / body)

    def _upper_layer(self, header, size):
        data, kind = _FILLING[:size], self.odd.get("payload")
        if kind in ("echo", "error") and self.version == 4:
            protocol, layer = 1, ICMP(type=8 if kind == "echo" else 3)
        elif kind in ("echo", "error"):
            protocol, layer = 58, ICMPv6EchoRequest(type=128 if kind == "echo" else 1)
        elif kind == "tcp":
            protocol, layer = 6, TCP(sport=4000, dport=UDP_PORT, flags="R")
        else:
            protocol, layer = 17, UDP(sport=4000, dport=UDP_PORT, chksum=kind and 0xBAD)
        return protocol, bytes(header / layer / data)[len(header) :]

    def _extended(self, oddity, protocol, body):
        if not self.has(oddity):
            return protocol, body
        own, rest = EXTENSIONS[self.odd[oddity]]
        return own, bytes([protocol]) + bytes.fromhex(rest) + body

    def _over_srv6(self):
        protocol, inner = self._extended("after_srh", 41 if self.version == 6 else 4, self.inner())
        if not self.has("outer_fragments"):
            return [self._outer(inner, protocol)]
        pieces = (1, 0, inner[:48]), (0, 6, inner[48:])
        return [
            self._outer(
                bytes(IPv6ExtHdrFragment(nh=protocol, m=m, offset=at, id=self.number)) + data, 44
            )
            for m, at, data in pieces
        ]

    def _outer(self, body, protocol):
        odd, onward = self.odd, self.east.beyond(6, host=7)
        destination = {
            "end": twins.END,
            "end-psp": twins.END_PSP,
            "end-x": self.east.end_x,
            "next-csid": f"fc00:0:c:{self.east.number}::",
            "binding-sid": self.east.binding_sid,
            "end-dt6": twins.END_DT6,
            "end-dt46": twins.END_DT46,
        }[self.service]
        left = int((self.service in TRANSIT) != self.has("srh", "other-end"))
        entries = [onward, destination] if left else [destination, self.west.beyond(6, host=7)]
        shape, fields = odd.get("srh"), {}
        if shape == "psid":
            entries, fields = [*entries, twins.PSID], {"flags": packets.P_FLAG}
        elif shape == "tlv":
            fields = {"tlv_objects": [IPv6ExtHdrSegmentRoutingTLVPadN(len=6, padding=bytes(6))]}
        elif shape == "reduced":
            entries = entries[:1]
        elif shape == "left-too-high":
            left = 3
        elif shape == "last-too-high":
            fields = {"lastentry": 2}
        if shape != "absent":
            protocol, body = 43, bytes(packets.srh(entries, left, nh=protocol, **fields)) + body
        protocol, body = self._extended("before_srh", protocol, body)
        header = IPv6(src=self._source(6, "outer_source", self.west), dst=destination, nh=protocol)
        header.hlim, header.tc = odd.get("hop_limit", 64), odd.get("outer_tos", 0)
        return bytes(header / body)

    def _labelled(self):
        odd, n = self.odd, self.east.number
        labels = {
            "swap": [twins.SWAP + n],
            "pop": [twins.POP + n],
            "binding-label": [twins.BINDING + n],
            "psid": [twins.PSID_LABEL],
            "label-and-psid": [twins.OWN_LABEL, twins.PSID_LABEL],
        }[self.service]
        above = {"null-above": [0], "unknown-above": [999]}.get(odd.get("stack"), [])
        below = [twins.SWAP + n] * self.has("stack", "label-below")
        inner = Raw(bytes(64) if self.has("stack", "no-ip") else self.inner())
        ttl, cos = odd.get("label_ttl", 64), odd.get("label_class", 0)
        return bytes(packets.stack(*above, *labels, *below, ttl=ttl, cos=cos, inner=inner))

    def _framed(self, protocol, packet):
        extra = {None: [], "priority": [0], "two-priorities": [0, 0], "unknown": [999]}
        tags = [*self.west.tags, *((twins.DOT1Q, vlan) for vlan in extra[self.odd.get("tag")])]
        types = [*(kind for kind, _ in tags), protocol]
        frame = Ether(
            dst=self.odd.get("mac", twins.ROUTER_MAC), src=self.west.peer_mac, type=types[0]
        )
        for (_, vlan), kind in zip(tags, types[1:], strict=True):
            frame /= Dot1Q(vlan=vlan, prio=0 if vlan else 5, type=kind)
        trailer = self.odd.get("trailer", 0)
        return bytes(frame) + (packet[:trailer] if trailer < 0 else packet + b"\xee" * trailer)


def generate(seed, mixed):
    """Every service between all kinds of link, then with each oddity, then `mixed` with several."""
    rng, numbers = random.Random(seed), count(1)
    kinds = [kind for kind in product(SERVICES, (4, 6)) if kind != ("end-dt6", 4)]

    def case(service, version, odd, west=None, east=None):
        # A tenant's packet reaches no SID and no label, which the plain cases show.
        wests = [w for w in twins.WEST.values() if not (w.in_vrf and service in SRV6 + LABELLED)]
        west = west or rng.choice(wests)
        return Case(
            service, version, west, east or rng.choice(_easts(service, west)), odd, next(numbers)
        )

    for (service, version), west in product(kinds, twins.WEST.values()):
        yield from (case(service, version, {}, west, east) for east in _easts(service, west))
    for service, version in kinds:
        known = _oddities(service, version)
        single = ({name: value} for name, both in known.items() for value in chain(*both))
        for odd in (*single, *(each for each in _COMBINED if each.keys() <= known.keys())):
            yield case(service, version, odd)
    for service, version in rng.choices(kinds, k=mixed):
        known = _oddities(service, version)
        sound, faults = ([(k, v) for k in known for v in known[k][n]] for n in (0, 1))
        # No standard says which of two faults a router reports.
        chosen = rng.sample(sound, rng.randint(1, 4)) + rng.sample(faults, rng.randint(0, 1))
        if not any(set(pair) <= set(chosen) for pair in _CLASHES):
            yield case(service, version, dict(chosen))


def _easts(service, west):
    in_vrf = service == "end-dt46" or (service == "route" and west.in_vrf)
    return [link for link in twins.EAST.values() if link.in_vrf == in_vrf]


def _oddities(service, version):
    outer = _OF_SRV6 if service in SRV6 else _OF_LABELS if service in LABELLED else {}
    return _OF_ANY | _OF_VERSION[version] | outer
