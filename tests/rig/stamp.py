"""Two-way STAMP packets as the RFCs draw them, for tests of either role."""

import hmac
import struct
import time

from scapy.contrib.stamp import STAMPTestTLV
from scapy.layers.inet import UDP
from scapy.packet import Raw

from psid_agent.model.addresses import Address

KEY = "a key of sufficient length"
U, M, I = 0x80, 0x40, 0x20  # noqa: E741
PADDING, MEASUREMENT, HMAC, RETURN_PATH, CHECK = 1, 5, 8, 10, 240
NTP_EPOCH = 2_208_988_800


def tlv(kind, value=b"", flags=U, length=None):
    length = len(value) if length is None else length
    return bytes(STAMPTestTLV(flags=flags, type=kind, len=length, value=value))


def return_path(*segments, flags=U):
    if isinstance(segments[0], int):
        entries = [label << 12 | 64 for label in segments]
        entries[-1] |= 0x100
        return tlv(RETURN_PATH, tlv(3, struct.pack(f"!{len(entries)}I", *entries), flags), flags)
    return tlv(RETURN_PATH, tlv(4, b"".join(map(Address.parse, segments)), flags), flags)


def digest(data, key=KEY):
    return hmac.digest(key.encode(), data, "sha256")[:16]


def signed(start, tlvs=b"", key=KEY, flags=U):
    """The first 96 octets with their HMAC, and any TLVs with theirs."""
    start = start.ljust(96, b"\0")
    return start + digest(start, key) + tlvs + (tlvs and tlv(HMAC, digest(start[:4] + tlvs), flags))


def payload_of(packet):
    return bytes(packet[UDP])[8 : packet[UDP].len]


def age_of(timestamp, form):
    seconds, fraction = struct.unpack("!II", timestamp)
    if form == "ntp":
        return time.time() - (seconds - NTP_EPOCH + fraction / 2**32)
    return time.clock_gettime(time.CLOCK_TAI) - (seconds + fraction / 1e9)


def has_right_checksum(packet):
    datagram = packet[UDP].underlayer
    again = type(datagram)(bytes(datagram))
    again[UDP].remove_payload()
    again /= Raw(payload_of(packet))
    del again[UDP].chksum
    return type(datagram)(bytes(again))[UDP].chksum == packet[UDP].chksum
