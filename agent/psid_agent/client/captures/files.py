"""The frames of a pcap or pcapng stream, one at a time.

dpkt knows the headers. Its readers are not used, since they give all of pcapng's interfaces the link
type of the first, and end without a word where a file is cut off.
"""

import gzip
import struct
import zlib
from collections.abc import Callable, Iterator
from io import BufferedReader
from typing import Any

from dpkt import pcap, pcapng

from psid_agent.errors import PsidError

Frame = tuple[int, bytes, int]  # the link type, what was captured, and the length on the wire
_Read = Callable[[int], bytes]

_GZIP = b"\x1f\x8b"
_SECTION = pcapng.PCAPNG_BT_SHB.to_bytes(4)
_LONGEST_RECORD = 1 << 24
_LINK_TYPE_BITS = 0xFFFF  # the others tell of a frame check sequence


class CutOff(Exception):
    """The rest of a capture cannot be read."""


def frames(stream: BufferedReader) -> Iterator[Frame]:
    try:
        is_packed = stream.peek(1)[:1] == _GZIP[:1]
        read = gzip.GzipFile(fileobj=stream).read if is_packed else stream.read
        magic = read(4)
        if magic == _SECTION:
            yield from _pcapng(read)
        elif int.from_bytes(magic) in pcap.MAGIC_TO_PKT_HDR:
            yield from _pcap(magic, read)
        else:
            raise PsidError("this is neither pcap nor pcapng" if magic else "this is empty")
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise CutOff("the compressed data is cut off or damaged") from None
    except (struct.error, IndexError):
        raise CutOff("a block is damaged") from None


def _exactly(read: _Read, length: int) -> bytes:
    if not 0 <= length <= _LONGEST_RECORD:
        raise CutOff("a record has an impossible length")
    if len(data := read(length)) < length:
        raise CutOff("it ends in the middle of a record")
    return data


def _layout(header: Any, *fields: str) -> Callable[[bytes], tuple[int, ...]]:
    """Reads some fields of one of dpkt's headers, ten times as fast as making its object."""
    last = max(header.__hdr_fields__.index(name) for name in fields)
    kinds = (
        kind if name in fields else f"{struct.calcsize(kind)}x"
        for name, kind, _ in header.__hdr__[: last + 1]
    )
    return struct.Struct(header.__hdr_fmt__[0] + "".join(kinds)).unpack_from


def _pcap(magic: bytes, read: _Read) -> Iterator[Frame]:
    record = pcap.MAGIC_TO_PKT_HDR[int.from_bytes(magic)]
    start = pcap.LEFileHdr if record.__hdr_fmt__[0] == "<" else pcap.FileHdr
    link = start(magic + _exactly(read, start.__hdr_len__ - 4)).linktype & _LINK_TYPE_BITS
    size, lengths = record.__hdr_len__, _layout(record, "caplen", "len")
    while header := read(size):
        captured, length = lengths(header if len(header) == size else _exactly(read, size))
        yield link, _exactly(read, captured), length


def _pcapng(read: _Read) -> Iterator[Frame]:
    start = _SECTION + _exactly(read, 8)
    while start:
        if len(start) < 12:
            raise CutOff("it ends in the middle of a record")
        if start.startswith(_SECTION):
            is_little = int.from_bytes(start[8:]) == pcapng.BYTE_ORDER_MAGIC_LE
            words, suffix = struct.Struct("<III" if is_little else ">III"), "LE" * is_little
            interface = _layout(getattr(pcapng, f"InterfaceDescriptionBlock{suffix}"), "linktype")
            packets = {
                kind: _layout(getattr(pcapng, name + suffix), "iface_id", "caplen", "pkt_len")
                for kind, name in (
                    (pcapng.PCAPNG_BT_EPB, "EnhancedPacketBlock"),
                    (pcapng.PCAPNG_BT_PB, "PacketBlock"),
                )
            }
            links: list[int] = []
        kind, size, first_word = words.unpack(start)
        block = start + _exactly(read, size - 12)
        if block[-4:] != start[4:8]:
            raise CutOff("a block is damaged")
        if packet := packets.get(kind):
            index, captured, length = packet(block)
            yield links[index], block[28 : min(28 + captured, size - 4)], length
        elif kind == pcapng.PCAPNG_BT_SPB:
            yield links[0], block[12:-4][:first_word], first_word
        elif kind == pcapng.PCAPNG_BT_IDB:
            links += interface(block)
        start = read(12)
