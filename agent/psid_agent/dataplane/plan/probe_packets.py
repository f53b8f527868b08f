"""Turns a probe into the `struct probe` from which the kernel makes each packet."""

import socket
import struct
import zlib
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headers, path_checks, reflector
from psid_agent.dataplane.plan.headend import list_key
from psid_agent.model.addresses import Address
from psid_agent.model.config import ReflectorMode, TimestampFormat
from psid_agent.model.probes import Probe

_TTL = 255  # RFC 8762 leaves it open; as high as it goes, for the way there and back
_RELEASED_LENGTH = 784
_DONT_FRAGMENT = 0x4000
_C = layout.constants

Ends = tuple[Address, Address]  # the source and the destination


def compile_probe(probe: Probe) -> bytes:
    session = probe.session
    is_bare = session.reflector is None and not probe.way_back and not session.is_two_way
    check = path_checks.pack(probe.segment_list, probe.p_flag, probe.last_sid, is_bare)
    return _entry(probe, check)


def identifying(probe: Probe) -> bytes:
    """What a session is known by after a restart. In loopback, the entry as release 0.1.0 made it."""
    if probe.session.is_two_way:
        return compile_probe(probe)
    return _entry(probe, b"")[:_RELEASED_LENGTH]


def signed_tlvs(entry: bytes) -> tuple[bytes, int]:
    """The TLVs ahead of an entry's HMAC TLV, and where in them the count of sent packets goes, or 0."""
    probe = layout.unpack("probe", entry)
    payload = bytes(probe.headers)[probe.payload_at :]
    counts_at = max(probe.two_way.measurement_at + 4 - _C.AUTHENTICATED_LENGTH, 0)
    return payload[_C.AUTHENTICATED_LENGTH : probe.two_way.hmac_at], counts_at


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
    profile, address, far = probe.profile, probe.address, probe.far_address
    assert address is not None
    assert far is not None
    is_signed = profile.is_authenticated
    payload = bytes(_C.AUTHENTICATED_LENGTH if is_signed else _C.UNAUTHENTICATED_LENGTH) + check
    ports = _C.AUTHENTICATED_PORT if is_signed else _C.UNAUTHENTICATED_PORT, _C.STAMP_PORT
    two_way: dict[str, Any] = {}
    if probe.session.is_two_way:
        payload, two_way = _two_way(probe, far, payload)
        ports = 0, 0  # the kernel writes them, with the SSID
    if profile.padding:
        payload += _tlv(_C.TLV_PADDING, bytes(profile.padding))[:4]
    udp_length = 8 + len(payload) + profile.padding
    udp = struct.pack("!HHHH", *ports, udp_length, 0)
    pseudo_header = _pseudo_header((address, far), udp_length)
    inner = _ip_header((address, far), profile.dscp, udp_length)
    is_mpls = not probe.segment_list.sids
    outer = (
        _labels(probe, probe.stack()) if is_mpls else _srv6(probe, address, len(inner) + udp_length)
    )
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
            "offset": 0 if probe.session.reflector is None or two_way else profile.t2_offset,
            "is_ntp": profile.timestamp.format is TimestampFormat.NTP,
        },
        is_mpls=is_mpls,
        is_authenticated=is_signed,
        headers=outer + inner + udp + payload,
        two_way=two_way,
    )


def _two_way(probe: Probe, far: Address, payload: bytes) -> tuple[bytes, dict[str, Any]]:
    """The payload with its further TLVs, and the fields of a `struct two_way`."""
    fields = {
        "reflector": layout.address(Address(far.ljust(16, b"\0"))),
        "counters": memoryview(list_key(*probe.names)).cast("Q")[0],
        "port": probe.session.reflector_port,
        "is_stateful": probe.session.reflector_mode is ReflectorMode.STATEFUL,
    }
    if name := probe.return_path:
        kind, segments = reflector.sub_tlv(name)
        if kind == _C.RETURN_LABELS:
            segments = _labels(probe, [each for each in name if isinstance(each, int)])
        fields["return_path_at"] = len(payload)
        payload += _tlv(_C.TLV_RETURN_PATH, _tlv(kind, segments))
    if probe.session.direct_measurement:
        fields["measurement_at"] = len(payload)
        payload += _tlv(_C.TLV_DIRECT_MEASUREMENT, bytes(12))
    if probe.profile.is_authenticated:
        fields["hmac_at"] = len(payload)
        payload += _tlv(_C.TLV_HMAC, bytes(16))
    return payload, fields


def _tlv(kind: int, value: bytes) -> bytes:
    """A sender sets the U flag in each (RFC 8972, section 4)."""
    return struct.pack("!BBH", _C.TLV_UNRECOGNIZED, kind, len(value)) + value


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


def _labels(probe: Probe, labels: list[int]) -> bytes:
    words = [label << 12 | probe.profile.dscp >> 3 << 9 | _TTL for label in labels]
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
