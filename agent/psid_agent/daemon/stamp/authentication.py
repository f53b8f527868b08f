"""Authenticated STAMP packets (RFC 8762, section 4.4) and their TLVs (RFC 8972, section 4.8)."""

import hmac
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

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
    tlvs: bytes  # those of a two-way probe that its HMAC TLV covers; a loopback probe has none
    counts_at: int  # where in them the list's packets are counted, or 0
    list_key: bytes

    def parts(self, sequence: int, ssid: int, traffic_sent: int) -> bytes:
        """A `struct signed_parts`."""
        count, tlvs = (traffic_sent % 2**32).to_bytes(4), self.tlvs
        if self.counts_at:
            tlvs = tlvs[: self.counts_at] + count + tlvs[self.counts_at + 4 :]
        rest, state = count + _hmac(self.key, sequence.to_bytes(4) + tlvs), clock.read()
        estimate = state.error_estimate | (0 if self.is_ntp else clock.PTP_FORMAT)
        signed = _HEAD.pack(sequence, clock.timestamp(state, self.is_ntp), estimate, ssid)
        return signed + _hmac(self.key, signed) + rest

    def verify(self, reply: Any, tlvs: bytes) -> None:
        """Take from a `struct reply` what is not authentic."""
        payload, at = bytes(reply.payload), self.t2_offset
        if not self.tlvs:  # a loopback reflector has no key, so T2 came after the HMAC
            reply.is_forged = not is_signed(self.key, payload[:at] + bytes(8) + payload[at + 8 :])
            return
        reply.is_forged = not is_signed(self.key, payload)
        reply.payload = as_unauthenticated(payload)
        end = _TLVS_AT + len(self.tlvs)
        if not _is_hmac_tlv(self.key, payload + tlvs, end):
            reply.finding = reply.has_counts = reply.took_return_path = 0


def is_signed(key: bytes, packet: bytes) -> bool:
    return hmac.compare_digest(_hmac(key, packet[:_SIGNED]), packet[_SIGNED:_TLVS_AT])


def has_signed_tlvs(key: bytes, packet: bytes) -> bool:
    """Whether a right HMAC TLV follows all TLVs but padding. Padding alone needs none."""
    others = [at for at, kind in _tlvs(packet) if kind != _C.TLV_PADDING]
    return not others or _is_hmac_tlv(key, packet, others[-1])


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


def _is_hmac_tlv(key: bytes, packet: bytes, at: int) -> bool:
    expected = bytes([_C.TLV_HMAC, 0, _HMAC]) + _tlv_hmac(key, packet, at)
    return hmac.compare_digest(expected, packet[at + 1 : at + 4 + _HMAC])


def _tlv_hmac(key: bytes, packet: bytes, at: int) -> bytes:
    return _hmac(key, packet[:4] + packet[_TLVS_AT:at])


def _hmac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")[:_HMAC]
