"""Authenticated probes (RFC 8762, section 4.4, with the SSID of RFC 8972)."""

import hmac
import struct
from typing import NamedTuple

from psid_agent.dataplane.kernel import clock

_SIGNED = 96
_HMAC = 16
_NTP_EPOCH = 2_208_988_800
_PTP = 0x4000
_HEAD = struct.Struct("!I12xIIHH68x")


class Signer(NamedTuple):
    key: bytes
    t2_offset: int
    is_ntp: bool

    def payload(self, sequence: int, ssid: int, state: clock.Clock) -> bytes:
        seconds, fraction = divmod(clock.now(), 10**9)
        if self.is_ntp:
            seconds, fraction = seconds - state.tai_offset + _NTP_EPOCH, (fraction << 32) // 10**9
        estimate = state.error_estimate | (0 if self.is_ntp else _PTP)
        signed = _HEAD.pack(sequence, seconds % 2**32, fraction, estimate, ssid)
        return signed + self._hmac(signed)

    def accepts(self, payload: bytes) -> bool:
        """The reflector has no key, so the HMAC is of the packet as it was before T2."""
        signed = payload[: self.t2_offset] + bytes(8) + payload[self.t2_offset + 8 : _SIGNED]
        return hmac.compare_digest(self._hmac(signed), payload[_SIGNED:])

    def _hmac(self, data: bytes) -> bytes:
        return hmac.digest(self.key, data, "sha256")[:_HMAC]
