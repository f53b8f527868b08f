"""An SRv6 endpoint written straight from the RFCs' pseudocode, to compare the BPF programs with.

It shares no code with the product, and works on strings of bits so that it cannot share its slips.
"""

from dataclasses import dataclass, replace
from ipaddress import IPv6Address

BLOCK = 32


def bits(address):
    return f"{int(IPv6Address(address)):0128b}"


@dataclass(frozen=True)
class Sid:
    address: str
    length: int
    behavior: str
    flavors: tuple = ()


@dataclass(frozen=True)
class Packet:
    destination: str  # as bits
    hop_limit: int
    entries: tuple | None  # as bits; None without an SRH
    left: int
    flagged: bool


@dataclass(frozen=True)
class Node:
    sids: tuple
    psids: frozenset  # as bits
    processing: bool
    intermediate: bool

    def receive(self, packet):
        """A Packet, "decapsulated" or the reason for a drop; and the PSID processed, if any."""
        processed = None
        while True:
            matching = [
                s for s in self.sids if packet.destination.startswith(bits(s.address)[: s.length])
            ]
            sid = max(matching, key=lambda each: each.length, default=None)
            if packet.destination in self.psids:
                return "addressed-to-psid", processed
            if sid is None:
                return packet, processed
            has_psid = self.processing and packet.flagged and packet.entries is not None
            moved = _move(sid, packet, has_psid)
            if isinstance(moved, str):
                return moved, processed
            if has_psid and (moved is None or self.intermediate):
                processed = processed or packet.entries[-1]
            if moved is None:
                decapsulates = sid.behavior == "end-dt46" or "usd" in sid.flavors
                return "decapsulated" if decapsulates else "unsupported-payload", processed
            packet = moved


def _move(sid, packet, has_psid):
    """The packet for the next segment, None at the egress, or the reason for a drop."""
    destination, entries, left = packet.destination, packet.entries, packet.left
    size, segments = sid.length - BLOCK, len(entries or ()) - has_psid
    if entries is not None and left > segments:
        return "malformed"
    is_last = False
    if "next-csid" in sid.flavors and "1" in destination[sid.length :]:
        destination = (destination[:BLOCK] + destination[sid.length :]).ljust(128, "0")
    elif "replace-csid" in sid.flavors and sid.behavior == "end" and entries is not None:

        def csid(entry, position):
            return entries[entry][position * size : (position + 1) * size]

        def ends(entry, position):
            return entry == 0 and (position == 0 or "1" not in csid(0, position - 1))

        index = int(destination[-2:], 2)
        if index and left >= segments:
            return "malformed"
        if ends(left, index):
            return None
        if index and "1" not in csid(left, index - 1):
            left -= 1
            destination, is_last = entries[left], left == 0
        else:
            left, index = (left, index - 1) if index else (left - 1, 3)
            destination = (
                f"{destination[:BLOCK]}{csid(left, index)}{destination[sid.length : -2]}{index:02b}"
            )
            is_last = ends(left, index)
    elif left:
        left -= 1
        destination, is_last = entries[left], left == 0
    else:
        return None
    if sid.behavior == "end-dt46":
        return "segments-left"
    if packet.hop_limit <= 1:
        return "hop-limit-exceeded"
    if is_last and "psp" in sid.flavors and not has_psid:
        entries = None
    return replace(
        packet, destination=destination, hop_limit=packet.hop_limit - 1, entries=entries, left=left
    )
