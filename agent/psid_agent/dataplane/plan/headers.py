"""The headers that a headend puts in front of a packet."""

import socket
import struct
from typing import Any

from psid_agent.model import compression, labels
from psid_agent.model.addresses import Address
from psid_agent.model.config import SegmentList, Srv6

HOP_LIMIT = 64
_ROUTING_TYPE_SRH = 4


def encapsulation(srv6: Srv6, segment_list: SegmentList) -> dict[str, Any]:
    """The fields of a `struct encapsulation` that describe the headers."""
    if segment_list.sids:
        headers = _srv6_headers(srv6, segment_list)
        return {"headers": headers, "length": len(headers), "counted_from": len(headers)}
    stack = labels.stack(segment_list)
    after_psid = len(segment_list.labels) + (segment_list.psid is not None)
    return {
        "headers": b"".join((label << 12).to_bytes(4) for label in stack),  # TC, S and TTL: later
        "length": 4 * len(stack),
        "counted_from": 4 * after_psid,
        "entropy_at": 4 * (after_psid + 1) if segment_list.entropy_label else 0,
    }


def _srv6_headers(srv6: Srv6, segment_list: SegmentList) -> bytes:
    """An IPv6 header and any SRH. Lengths, flow label and next header are left to each packet."""
    assert srv6.source_address is not None
    sids = compression.entries(segment_list)
    entries, flags = sids[:0:-1] if segment_list.reduced else sids[::-1], 0
    if isinstance(segment_list.psid, Address):
        entries.append(segment_list.psid)
        flags = srv6.p_flag_mask
    ipv6 = struct.pack("!IHBB", 6 << 28, 0, socket.IPPROTO_ROUTING, HOP_LIMIT)
    ipv6 += srv6.source_address + sids[0]
    if not entries:
        return ipv6
    return ipv6 + srh(entries, len(sids) - 1, flags)


def srh(entries: list[Address], segments_left: int, flags: int = 0, next_header: int = 0) -> bytes:
    fixed = next_header, 2 * len(entries), _ROUTING_TYPE_SRH, segments_left, len(entries) - 1, flags
    return b"".join([struct.pack("!6B2x", *fixed), *entries])


def number_length(segment_list: SegmentList) -> int:
    """Of the TLV or the control word that the programs add to a numbered copy."""
    return 8 if segment_list.sids else 4


def psid(value: Address | int) -> bytes:
    """As it stands in the ready-made headers."""
    return (value << 12).to_bytes(4) if isinstance(value, int) else value


def quotable(fields: dict[str, Any]) -> tuple[bytes, ...]:
    """The addresses that an SRv6 encapsulation's packets still have wherever the core quotes them."""
    headers = fields["headers"]
    addresses = headers[48:] or headers[24:40]
    return (
        (addresses, addresses[:-16] + fields["alternate"])
        if "alternate" in fields
        else (addresses,)
    )
