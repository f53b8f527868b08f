"""Turns a probe into the `struct probe` from which the kernel makes each packet."""

import socket
import struct
import zlib

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headers, path_checks
from psid_agent.model.addresses import Address
from psid_agent.model.config import TimestampFormat
from psid_agent.model.probes import Probe

_TTL = 255  # RFC 8762 leaves it open; as high as it goes, for the way there and back
_EXTRA_PADDING = b"\x80\x01"  # the U flag, and the type (RFC 8972, section 4)
_DONT_FRAGMENT = 0x4000
_C = layout.constants

Ends = tuple[Address, Address]  # the source and the destination


def compile_probe(probe: Probe) -> bytes:
    is_bare = probe.session.reflector is None and not probe.way_back
    check = path_checks.pack(probe.segment_list, probe.p_flag, probe.last_sid, is_bare)
    return _entry(probe, check)


def without_check(probe: Probe) -> bytes:
    """The entry as release 0.1.0 made it, by which a session is known across an upgrade."""
    return _entry(probe, b"")[: -path_checks.LENGTH]


def datagram(ends: Ends, ports: tuple[int, int], dscp: int, payload: bytes) -> bytes:
    """A whole IP packet."""
    length = 8 + len(payload)
    udp = struct.pack("!HHH", *ports, length)
    summed = _pseudo_header(ends, length) + udp + payload + bytes(length % 2)
    checksum = struct.pack("H", 0xFFFF - _sum(summed) % 0xFFFF)
    return _ip_header(ends, dscp, length) + udp + checksum + payload


def _pseudo_header(ends: Ends, length: int) -> bytes:
    return b"".join(ends) + struct.pack("!HH", socket.IPPROTO_UDP, length)


def _entry(probe: Probe, check: bytes) -> bytes:
    profile, address = probe.profile, probe.address
    assert address is not None
    is_signed = profile.is_authenticated
    payload = bytes(_C.AUTHENTICATED_LENGTH if is_signed else _C.UNAUTHENTICATED_LENGTH) + check
    if profile.padding:
        payload += _EXTRA_PADDING + profile.padding.to_bytes(2)
    port = _C.AUTHENTICATED_PORT if is_signed else _C.UNAUTHENTICATED_PORT
    udp_length = 8 + len(payload) + profile.padding
    udp = struct.pack("!HHHH", port, _C.STAMP_PORT, udp_length, 0)
    pseudo_header = _pseudo_header((address, address), udp_length)
    inner = _ip_header((address, address), profile.dscp, udp_length)
    is_mpls = not probe.segment_list.sids
    outer = _labels(probe) if is_mpls else _srv6(probe, address, len(inner) + udp_length)
    return layout.pack(
        "probe",
        address=layout.address(Address(address.ljust(16, b"\0"))),
        timeout=profile.timeout * 1_000_000,
        delay_limit=(profile.delay_threshold.absolute or 0) * 1_000,
        delay_percentage=profile.delay_threshold.percentage or 0,
        delay_count=profile.delay_threshold.count,
        down_after=profile.down_after,
        patience=profile.patience,
        loss_limit=profile.loss_threshold.lost or 0,
        loss_window=profile.loss_threshold.window,
        checksum=_sum(pseudo_header + udp + payload),
        length=len(outer + inner) + udp_length,
        payload_at=len(outer + inner + udp),
        t2={
            "offset": 0 if probe.session.reflector is None else profile.t2_offset,
            "is_ntp": profile.timestamp.format is TimestampFormat.NTP,
        },
        is_mpls=is_mpls,
        is_authenticated=is_signed,
        headers=outer + inner + udp + payload,
    )


def _sum(data: bytes) -> int:
    """Of 16-bit words in the host's order, which is how the kernel adds them."""
    return sum(memoryview(data).cast("H"))


def _ip_header(ends: Ends, dscp: int, length: int) -> bytes:
    addresses = b"".join(ends)
    if ends[0].bits == 128:
        first = 6 << 28 | dscp << 22
        return struct.pack("!IHBB", first, length, socket.IPPROTO_UDP, _TTL) + addresses
    start = struct.pack(
        "!BBHHHBB", 0x45, dscp << 2, 20 + length, 0, _DONT_FRAGMENT, _TTL, socket.IPPROTO_UDP
    )
    return start + struct.pack("H", -_sum(start + addresses) % 0xFFFF) + addresses


def _labels(probe: Probe) -> bytes:
    words = [label << 12 | probe.profile.dscp >> 3 << 9 | _TTL for label in probe.stack()]
    words[-1] |= 0x100
    return struct.pack(f"!{len(words)}I", *words)


def _srv6(probe: Probe, address: Address, length: int) -> bytes:
    assert probe.srv6_source is not None
    entries = probe.entries()
    payload = socket.IPPROTO_IPV6 if address.bits == 128 else socket.IPPROTO_IPIP
    srh = headers.srh(entries[::-1], len(entries) - 1, next_header=payload)
    flow_label = zlib.crc32(repr(probe.names).encode()) & 0xFFFFF or 1
    first = 6 << 28 | probe.profile.dscp << 22 | flow_label
    ipv6 = struct.pack("!IHBB", first, len(srh) + length, socket.IPPROTO_ROUTING, _TTL)
    return ipv6 + probe.srv6_source + entries[0] + srh
