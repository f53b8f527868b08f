"""The messages of LSP ping (RFC 8029), with the FECs of a PSID (RFC 9884)."""

import struct
import time
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from psid_agent.model.config import PsidPath

PORT = 3503
VERSION = 1
REQUEST, REPLY = 1, 2
VALIDATE_FEC = 1
REPLY_BY_UDP, REPLY_WITH_ALERT = 2, 3

TARGET_FEC_STACK, PAD, ERRORED_TLVS = 1, 3, 9
FIRST_OPTIONAL = 32768
NO_PATH_ON_RECORD = 64508  # ours, from the optional TLVs for experiments (RFC 9041)
DROP_PAD = b"\1"

NIL_FEC = 16
PSID_FEC_LENGTHS = {49: 12, 50: 40, 51: 44, 52: 36, 53: 64, 54: 68}
_BY_CONFIGURATION = 30  # the Protocol-Origin (RFC 9256, section 2.3)

_HEADER = struct.Struct("!HHBBBBIIQQ")
_NTP_EPOCH = 2_208_988_800
HEADER_LENGTH = _HEADER.size


class Code(IntEnum):
    MALFORMED = 1
    TLV_NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    SWITCHED = 8
    NOT_FORWARDED = 9
    WRONG_MAPPING = 10
    NO_LABEL_ENTRY = 11


class Header(NamedTuple):
    version: int
    flags: int
    kind: int
    reply_mode: int
    code: int
    subcode: int
    handle: int
    sequence: int
    sent: int
    received: int

    @classmethod
    def of(cls, message: bytes) -> Self | None:
        return cls(*_HEADER.unpack_from(message)) if len(message) >= _HEADER.size else None

    def pack(self) -> bytes:
        return _HEADER.pack(*self)


def now() -> int:
    return int((time.time() + _NTP_EPOCH) * 2**32) % 2**64


def tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


def tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Raises ValueError at one that is cut short. Padding may be, since only its start is read."""
    while data:
        kind, length = int.from_bytes(data[:2]), int.from_bytes(data[2:4])
        if len(data) < 4 + length and kind != PAD:
            raise ValueError("a TLV is longer than its message")
        yield kind, data[4 : 4 + length]
        data = data[4 + length + -length % 4 :]


def psid_fec(path: PsidPath) -> tuple[int, bytes]:
    """The type and the value of the sub-TLV that says all that is known of the path."""
    kind = 49 if path.headend.bits == 32 else 52
    value = path.headend + path.color.to_bytes(4) + path.endpoint
    if path.discriminator is not None:
        originator = path.originator_asn or 0, (path.originator_address or b"").rjust(16, b"\0")
        value += struct.pack("!B3xI16sI", _BY_CONFIGURATION, *originator, path.discriminator)
        kind += 1
        if path.segment_list_id is not None:
            value += path.segment_list_id.to_bytes(4)
            kind += 1
    return kind, value


def stands_for(path: PsidPath, kind: int, value: bytes) -> bool:
    """RFC 9884, section 4.1. The PSID of a segment list is also one of its path and its policy."""
    own_kind, own = psid_fec(path)
    reserved = 2 * len(path.headend) + 5
    if len(value) > reserved:
        value = value[:reserved] + bytes(3) + value[reserved + 3 :]
    return (kind < 52) == (own_kind < 52) and own.startswith(value)
