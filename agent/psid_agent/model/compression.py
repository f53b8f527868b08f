"""Compressed segment lists (RFC 9800): packing one at the headend, and following one hop by hop."""

from collections.abc import Sequence
from typing import NamedTuple

from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Flavor, SegmentList
from psid_agent.model.sids import Match

_ALL = (1 << 128) - 1


def entries(segment_list: SegmentList) -> list[Address]:
    """What the SRH holds for the list, in travel order."""
    flavor, block = segment_list.compression.flavor, segment_list.compression.block_length
    if flavor is None:
        return segment_list.sids
    pack = _pack_next if flavor is Flavor.NEXT_CSID else _pack_replace
    packed = pack([int(sid) for sid in segment_list.sids], block, _csid_length(segment_list))
    return [Address.from_int(value) for value in packed]


def fault(segment_list: SegmentList) -> str | None:
    """Why the list cannot be compressed as it asks."""
    if segment_list.compression.flavor is not Flavor.REPLACE_CSID:
        return None
    block_length, length = segment_list.compression.block_length, _csid_length(segment_list)
    if block_length + length > 125:
        return "replace-csid needs the last 3 bits for its index"
    block = Prefix.around(segment_list.sids[0], block_length)
    for sid in segment_list.sids:
        if not block.covers(sid) or not 0 < _bits_after(int(sid), block_length) <= length:
            return f"{sid} is not the block {block} followed by a CSID of {length} bits"
    return None


class Position(NamedTuple):
    """A packet's destination, and the entries that it has not reached; `entries[0]` is current."""

    destination: Address
    entries: Sequence[Address]

    def after(self, match: Match | None) -> "Position | None":
        """Where the SID that it matched sends it, as in bpf/srv6/segments.h. None at the egress."""
        value = int(self.destination)
        if match and Flavor.NEXT_CSID in match.sid.flavor:
            if argument := value << match.prefix.length & _ALL:
                return self._with(match.block_length, 128 - match.block_length, argument)
        elif (
            match
            and Flavor.REPLACE_CSID in match.sid.flavor
            and not match.sid.behavior.must_be_last
        ):
            return self._replaced(match)
        return self._next_entry()

    def _next_entry(self) -> "Position | None":
        return Position(self.entries[1], self.entries[1:]) if self.entries[1:] else None

    def _replaced(self, match: Match) -> "Position | None":
        length, last = match.csid_length, 128 // match.csid_length - 1
        index = int(self.destination) & last
        entries = self.entries if index else self.entries[1:]
        if not entries:
            return None
        index = index - 1 & last
        csid = int(entries[0]) << index * length & _ALL
        if not csid >> 128 - length and index != last:
            return self._next_entry()
        moved = int(self._with(match.block_length, length, csid).destination)
        return Position(Address.from_int(moved & ~last | index), entries)

    def _with(self, start: int, length: int, field: int) -> "Position":
        mask = (_ALL << 128 - length & _ALL) >> start
        value = int(self.destination) & ~mask | field >> start & mask
        return Position(Address.from_int(value), self.entries)


def _csid_length(segment_list: SegmentList) -> int:
    usual = 16 if segment_list.compression.flavor is Flavor.NEXT_CSID else 32
    return segment_list.compression.csid_length or usual


def _bits_after(sid: int, block: int) -> int:
    """How many bits after the block it takes to reach the last one that is set."""
    rest = sid & _ALL >> block
    return 129 - block - (rest & -rest).bit_length() if rest else 0


def _pack_next(sids: list[int], block: int, unit: int) -> list[int]:
    containers: list[int] = []
    used = 128
    for sid in sids:
        length = -(-_bits_after(sid, block) // unit) * unit
        if length and used + length <= 128 and not (sid ^ containers[-1]) >> 128 - block:
            containers[-1] |= (sid << block & _ALL) >> used
            used += length
        else:
            containers.append(sid)
            used = block + length if length else 128
    return containers


def _pack_replace(sids: list[int], block: int, length: int) -> list[int]:
    csids = [(sid << block & _ALL) >> 128 - length for sid in sids[1:]]
    room = 128 // length
    groups = (csids[at : at + room] for at in range(0, len(csids), room))
    return [sids[0], *(sum(c << n * length for n, c in enumerate(group)) for group in groups)]
