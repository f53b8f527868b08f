"""What came out of a router, without the fields that are each router's own choice."""

from functools import cache
from typing import NamedTuple

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6, in6_chksum
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether
from scapy.utils import checksum

IPV4, IPV6, LABELS = 0x0800, 0x86DD, 0x8847


class Sent(NamedTuple):
    wire: str
    link_header: bytes  # with its tags
    packet: bytes

    @property
    def protocol(self):
        return int.from_bytes(self.link_header[-2:])

    def __repr__(self):
        summary = Ether(self.link_header + self.packet).summary() if self.link_header else ""
        return (
            f"{self.wire}: {summary}, {len(self.packet)} octets: {self.packet[:144].hex(' ', -4)}"
        )


class Error(NamedTuple):
    """An ICMP error of the router's. RFC 1812, 4.3.2 leaves the rest of its IP header open."""

    wire: str
    link_header: bytes
    source: str
    destination: str
    kind: tuple  # the type and the code
    parameter: int
    quote: bytes

    def __repr__(self):
        ends = f"{self.source} > {self.destination}"
        quote = f"{len(self.quote)} octets: {self.quote[:64].hex(' ', -4)}"
        return f"{self.wire}: ICMP {self.kind} {self.parameter} {ends}, quoting {quote}"


def patched(data, at, new):
    return data[:at] + bytes(new) + data[at + len(new) :]


def read(arrived):
    return [_read(*each) for each in arrived]


@cache
def _read(wire, frame):
    if wire.startswith("local"):
        return Sent(wire, b"", frame)
    layer, length = Ether(frame[:22]), 14
    while isinstance(layer := layer.payload, Dot1Q | Dot1AD):
        length += 4
    sent = Sent(wire, frame[:length], frame[length:])
    return _error(sent) or sent


def _error(sent):
    packet = sent.packet
    if sent.protocol == IPV4 and packet[9] == 1:
        header, message = IP(packet[: (start := packet[0] % 16 * 4)]), packet[start:]
        is_sound = not checksum(message) and not checksum(packet[:start])
    elif sent.protocol == IPV6 and packet[6] == 58:
        header, message = IPv6(packet[:40]), packet[40:]
        is_sound = not in6_chksum(58, header, message)
    else:
        return None
    if not is_sound or not header.src.startswith(("172.16.", "2001:db8:", "fe80:")):
        return None
    kind, parameter = tuple(message[:2]), int.from_bytes(message[4:8])
    return Error(*sent[:2], header.src, header.dst, kind, parameter, message[8:])
