"""Authenticated STAMP packets (RFC 8762, section 4.4) and their TLVs (RFC 8972, section 4.8)."""

import hmac
import struct
from collections.abc import Iterator
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel import clock

_C = layout.constants
_SIGNED = 96
_HMAC = 16
_TLVS_AT = _SIGNED + _HMAC
_HEAD = struct.Struct("!I12x8sHH68x")
# The same fields of a reflected packet, in each mode.
_UNAUTHENTICATED = struct.Struct("4s12s8s4s10s2x1s3x")
_AUTHENTICATED = struct.Struct("4s12x12s4x8s8x4s12x10s6x1s15x")


class Signer(NamedTuple):
    key: bytes
    t2_offset: int
    is_ntp: bool

    def payload(self, sequence: int, ssid: int, state: clock.Clock) -> bytes:
        estimate = state.error_estimate | (0 if self.is_ntp else clock.PTP_FORMAT)
        signed = _HEAD.pack(sequence, clock.timestamp(state, self.is_ntp), estimate, ssid)
        return signed + _hmac(self.key, signed)

    def accepts(self, payload: bytes) -> bool:
        """The reflector has no key, so the HMAC is of the packet as it was before T2."""
        at = self.t2_offset
        return is_signed(self.key, payload[:at] + bytes(8) + payload[at + 8 :])


def is_signed(key: bytes, packet: bytes) -> bool:
    return hmac.compare_digest(_hmac(key, packet[:_SIGNED]), packet[_SIGNED:_TLVS_AT])


def has_signed_tlvs(key: bytes, packet: bytes) -> bool:
    """Whether a right HMAC TLV follows all TLVs but padding. Padding alone needs none."""
    others = [(at, kind) for at, kind in _tlvs(packet) if kind != _C.TLV_PADDING]
    if not others:
        return True
    at = others[-1][0]
    expected = bytes([_C.TLV_HMAC, 0, _HMAC]) + _tlv_hmac(key, packet, at)
    return hmac.compare_digest(expected, packet[at + 1 : at + 4 + _HMAC])


def as_unauthenticated(packet: bytes) -> bytes:
    return _UNAUTHENTICATED.pack(*_AUTHENTICATED.unpack_from(packet)) + packet[_TLVS_AT:]


def signed_reply(key: bytes, reply: bytearray, has_sound_tlvs: bool) -> bytearray:
    """The authenticated form of an unauthenticated reply."""
    signed = _AUTHENTICATED.pack(*_UNAUTHENTICATED.unpack_from(reply))
    packet = bytearray(signed + _hmac(key, signed) + reply[_UNAUTHENTICATED.size :])
    for at, kind in _tlvs(bytes(packet)):
        if not has_sound_tlvs:
            packet[at] |= _C.TLV_INTEGRITY
        elif kind == _C.TLV_HMAC and packet[at + 2 : at + 4] == _HMAC.to_bytes(2):
            packet[at + 4 : at + 4 + _HMAC] = _tlv_hmac(key, bytes(packet), at)
    return packet


def _tlvs(packet: bytes) -> Iterator[tuple[int, int]]:
    """Where each starts, and its type. They end where the reflector stops reading them."""
    at = _TLVS_AT
    while at + 4 <= len(packet) and any(header := packet[at : at + 4]):
        yield at, header[1]
        at += 4 + int.from_bytes(header[2:])


def _tlv_hmac(key: bytes, packet: bytes, at: int) -> bytes:
    return _hmac(key, packet[:4] + packet[_TLVS_AT:at])


def _hmac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")[:_HMAC]
