"""Counts the frames of captures by PSID, and notes where they break the rules."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from psid_agent.client.captures.files import Frame
from psid_agent.model import labels
from psid_agent.model.addresses import Address

Value = bytes | int  # a SID or a label

_IPV6, _MPLS = b"\x86\xdd", b"\x88\x47"
_TAGS = {b"\x81\x00", b"\x88\xa8", b"\x91\x00"}
# By link type: where the EtherType stands, and where the header ends.
_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
_RAW_LINKS = {0: 4, 12: 0, 14: 0, 101: 0, 108: 4, 228: 0, 229: 0}  # where the IP header starts
_HOP_BY_HOP, _IPV6_IN_IP, _ROUTING, _DESTINATION_OPTIONS = 0, 41, 43, 60
_SRH = 4
_MOST_LISTS = 8  # for one PSID
_MOST_PSIDS = 262_144


@dataclass(slots=True)
class Path:
    packets: int = 0
    octets: int = 0  # of what follows the PSID, as the agent counts them
    lists: set[bytes | tuple[int, ...]] = field(default_factory=set)

    def segment_lists(self) -> list[list[str]]:
        """Each in travel order."""
        return sorted(
            [str(Address(each[at - 16 : at])) for at in range(len(each), 0, -16)]
            if isinstance(each, bytes)
            else list(map(str, each))
            for each in self.lists
        )


class Census:
    """A label is a PSID only if it is among `known`, since nothing on the wire says so."""

    def __init__(
        self, p_flag: int, known: Collection[Value], on_breach: Callable[[int, str], None]
    ) -> None:
        self._p_flag, self._known, self._on_breach = p_flag, known, on_breach
        self.paths: dict[Value, Path] = {}
        self.skipped: Counter[str] = Counter()  # frames that could not be judged, by the cause
        self.frames = self.number = 0  # in all captures, and in the present one

    def take(self, frames: Iterable[Frame]) -> None:
        self.number = 0
        for link, data, length in frames:
            self.number += 1
            self.frames += 1
            try:
                if place := _LINKS.get(link):
                    kind, at = data[place[0] : place[0] + 2], place[1]
                    while kind in _TAGS:
                        kind, at = data[at + 2 : at + 4], at + 4
                    if kind == _IPV6:
                        self._ipv6(data, at)
                    elif kind == _MPLS:
                        self._labels(data, at, length)
                elif link not in _RAW_LINKS:
                    self.skipped[f"have the link type {link}, which is not read"] += 1
                elif data[_RAW_LINKS[link]] >> 4 == 6:
                    self._ipv6(data, _RAW_LINKS[link])
            except IndexError:
                self.skipped["end inside their headers"] += 1

    def _ipv6(self, data: bytes, at: int) -> None:
        kind = _IPV6_IN_IP
        while kind == _IPV6_IN_IP:  # a binding SID puts one path inside another
            kind, destination = data[at + 6], data[at + 24 : at + 40]
            end = at + 40 + (data[at + 4] << 8 | data[at + 5])
            at += 40
            is_judged = False
            while kind in (_ROUTING, _HOP_BY_HOP, _DESTINATION_OPTIONS):
                following = at + 8 + 8 * data[at + 1]
                if kind == _ROUTING and data[at + 2] == _SRH:
                    is_judged = self._srh(data, at, following, end, destination)
                kind, at = data[at], following
            if not is_judged and destination in self._known:
                self._breach(f"the destination is the PSID {Address(destination)} (section 3)")

    def _srh(self, data: bytes, at: int, following: int, end: int, destination: bytes) -> bool:
        """Whether the destination has been found to be the PSID."""
        left, last = data[at + 3], data[at + 4]
        psid_at = at + 8 + 16 * last
        if psid_at + 16 > following or following > end:
            self._breach("Last Entry or the SRH's length points beyond the header (RFC 8754)")
            return False
        if len(data) < psid_at + 16:
            raise IndexError
        psid, segments = data[psid_at : psid_at + 16], data[at + 8 : psid_at]
        if not data[at + 5] & self._p_flag:
            if psid in self._known:
                self._breach(f"the PSID {Address(psid)} is there without the P-flag (section 4.1)")
            return False
        self._count(psid, end - following, segments)
        if left > last:
            self._breach("Segments Left is above Last Entry, so it points at the PSID (section 6)")
        if psid in segments and any(
            segments[n : n + 16] == psid for n in range(0, len(segments), 16)
        ):
            self._breach(f"the PSID {Address(psid)} is in the SRH twice (section 6)")
        elif self._known:
            for n in range(0, len(segments), 16):
                if (entry := segments[n : n + 16]) in self._known:
                    self._breach(f"the PSID {Address(entry)} is not the last entry (section 6)")
        if destination == psid:
            self._breach(f"the destination is the PSID {Address(psid)} (section 3)")
        return destination == psid

    def _labels(self, data: bytes, at: int, length: int) -> None:
        stack: list[int] = []
        found = []
        is_bottom = is_entropy = False
        while not is_bottom:
            ttl, label = data[at + 3], int.from_bytes(data[at : at + 3]) >> 4
            is_bottom, at = bool(data[at + 2] & 1), at + 4
            if label in self._known and not is_entropy:
                found.append((label, at, tuple(stack)))
                if not ttl:
                    self._breach(f"the PSID {label} has a TTL of 0 (RFC 9545, section 2)")
            elif not is_entropy and label != labels.ENTROPY_INDICATOR:
                stack.append(label)
            is_entropy = not is_entropy and label == labels.ENTROPY_INDICATOR
        version = data[at] >> 4 if len(data) >= at + 6 else 0
        if version == 4:  # Ethernet may have padded the frame
            length = at + int.from_bytes(data[at + 2 : at + 4])
        elif version == 6:
            length = at + 40 + int.from_bytes(data[at + 4 : at + 6])
        for label, below, above in found:
            self._count(label, length - below, above)
        if version == 6:
            self._ipv6(data, at)

    def _count(self, psid: Value, octets: int, segments: bytes | tuple[int, ...]) -> None:
        if (path := self.paths.get(psid)) is None:
            if len(self.paths) >= _MOST_PSIDS:
                self.skipped[f"have a PSID beyond the first {_MOST_PSIDS:,}"] += 1
                return
            path = self.paths[psid] = Path()
        path.packets += 1
        path.octets += octets
        if len(path.lists) < _MOST_LISTS:
            path.lists.add(segments)

    def _breach(self, message: str) -> None:
        self._on_breach(self.number, message)
