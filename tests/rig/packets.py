"""Packets built by scapy, and the addresses that the one-router tests share."""

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.packet import Raw

LOCATOR = "2001:db8:c::/48"
SOURCE = "2001:db8:c::1"
END = "2001:db8:c:1::"
DT4, DT6, DT46 = "2001:db8:c:e004::", "2001:db8:c:e006::", "2001:db8:c:e000::"
PSID, OTHER_PSID = "2001:db8:c:f001::", "2001:db8:c:f002::"

NEW_PSID = "2001:db8:c:f003::"  # in no table until a test adds it

UPSTREAM = "2001:db8:a::1"  # lies to the west; everything else lies to the east
NEXT, FAR, FAR_PSID = "2001:db8:d:1::", "2001:db8:e:e000::", "2001:db8:e:f001::"
CLIENT4, SERVER4 = "192.0.2.10", "198.51.100.10"
CLIENT6, SERVER6 = "2001:db8:1::10", "2001:db8:2::10"

P_FLAG = 0x01
SRH = IPv6ExtHdrSegmentRouting


def udp4(size=32, port=4000, **fields):
    header = IP(**{"src": CLIENT4, "dst": SERVER4, **fields})
    return header / UDP(sport=port, dport=5000) / Raw(bytes(n % 251 for n in range(size)))


def udp6(size=32, port=4000, **fields):
    header = IPv6(**{"src": CLIENT6, "dst": SERVER6, **fields})
    return header / UDP(sport=port, dport=5000) / Raw(bytes(n % 251 for n in range(size)))


def srh(entries, left, flags=0, **fields):
    """An SRH whose Segment List[0] is `entries[0]`."""
    bits = {"unused1": 7, "protected": 6, "oam": 5, "alert": 4, "hmac": 3}
    named = {name: flags >> bit & 1 for name, bit in bits.items()}
    return SRH(addresses=list(entries), segleft=left, unused2=flags & 7, **named, **fields)


def srv6(segments, psid=None, at=0, flags=None, inner=None, hlim=64, **srh_fields):
    """A packet on its way to `segments[at]`. `segments` is in travel order."""
    entries = [*reversed(segments), *([psid] if psid else [])]
    if flags is None:
        flags = P_FLAG if psid else 0
    left = srh_fields.pop("left", len(segments) - 1 - at % len(segments))
    outer = IPv6(src=UPSTREAM, dst=segments[at], hlim=hlim)
    return outer / srh(entries, left, flags, **srh_fields) / (udp6() if inner is None else inner)


def flags_of(packet):
    return bytes(packet[SRH])[5]


def forwarded(packet):
    """The bytes of an IP packet after one router."""
    copy = packet.__class__(bytes(packet))
    if isinstance(copy, IP):
        copy.ttl -= 1
        del copy.chksum
    else:
        copy.hlim -= 1
    return bytes(copy)


ELI, GAL = 7, 13


def stack(*labels, ttl=64, inner=None, cos=0):
    """A label stack, top first, over `inner`. A pair is a label with a TTL of its own."""
    pairs = [label if isinstance(label, tuple) else (label, ttl) for label in labels]
    packet = udp4() if inner is None else inner
    for position, (label, own_ttl) in enumerate(reversed(pairs)):
        packet = MPLS(label=label, ttl=own_ttl, cos=cos, s=int(position == 0)) / packet
    return packet
