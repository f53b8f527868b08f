"""rtnetlink's messages.

They are parsed here and not by pyroute2, since failover waits while a long table is read.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

Attributes = Mapping[int, bytes | None]  # None leaves one out

# Each family of messages has NEW at its number, then DEL and GET.
LINK, ADDRESS, ROUTE, NEIGHBOUR, RULE, QDISC, NETCONF, NEXTHOP = 16, 20, 24, 28, 32, 36, 80, 104
REPLACE, EXCLUSIVE, CREATE = 0x100, 0x200, 0x400

u32 = struct.Struct("I").pack

_HEADER = struct.Struct("IHHII")
_ATTRIBUTE = struct.Struct("HH")
_ERROR, _DONE = 2, 3
_REQUEST, _ACK, _INTERRUPTED, _DUMP = 0x1, 0x4, 0x10, 0x300
_SOL_NETLINK, _ADD_MEMBERSHIP, _CAP_ACK, _EXT_ACK, _STRICT = 270, 1, 10, 11, 12
_SO_RCVBUFFORCE = 33
_BUFFER = 1 << 17
_DUMP_ATTEMPTS = 5


class Message(NamedTuple):
    type: int
    flags: int
    sender: int  # the port that caused it
    body: bytes


class Netlink:
    """Requests in the network namespace of the thread that made it. A refusal raises OSError."""

    def __init__(self) -> None:
        # A strict socket has the kernel filter a dump, which matters beside a full BGP table.
        self._socket = _open((option, 1) for option in (_CAP_ACK, _EXT_ACK, _STRICT))
        self._buffer = bytearray(_BUFFER)
        self.port: int = self._socket.getsockname()[0]

    def new(self, family: int, flags: int, header: bytes, attributes: Attributes) -> None:
        self._ask(family, _ACK | flags, header, attributes)

    def delete(self, family: int, header: bytes, attributes: Attributes) -> None:
        """What has gone already is no error."""
        try:
            self._ask(family + 1, _ACK, header, attributes)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESRCH, errno.ENODEV):
                raise

    def get(self, family: int, header: bytes, attributes: Attributes) -> bytes | None:
        try:
            return self._ask(family + 2, _ACK, header, attributes)[0].body
        except OSError:
            return None

    def dump(self, family: int, header: bytes, attributes: Attributes | None = None) -> list[bytes]:
        for _ in range(
            _DUMP_ATTEMPTS
        ):  # the change that interrupts the last one sends an event too
            try:
                found = self._ask(family + 2, _DUMP, header, attributes or {})
            except FileNotFoundError:  # a table that has never had a route
                return []
            if not any(each.flags & _INTERRUPTED for each in found):
                break
        return [each.body for each in found]

    def stream(self, family: int, header: bytes, attributes: Attributes) -> Iterator[list[Message]]:
        """A dump, a few messages at a time. Nothing else may be asked until it has ended."""
        with suppress(FileNotFoundError):
            yield from self._answers(family + 2, _DUMP, header, attributes)

    def close(self) -> None:
        self._socket.close()

    def _ask(self, kind: int, flags: int, header: bytes, attributes: Attributes) -> list[Message]:
        return [each for some in self._answers(kind, flags, header, attributes) for each in some]

    def _answers(
        self, kind: int, flags: int, header: bytes, attributes: Attributes
    ) -> Iterator[list[Message]]:
        body = header + pack(attributes)
        self._socket.send(
            _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body
        )
        while True:
            size, found = self._socket.recv_into(self._buffer), []
            for message in _messages(bytes(memoryview(self._buffer)[:size])):
                if message.type not in (_ERROR, _DONE):
                    found.append(message)
                elif code := -struct.unpack_from("i", message.body)[0]:
                    details = unpack(message.body, 4 + _HEADER.size * (message.type == _ERROR))
                    raise OSError(code, text(details.get(1, b"")) or os.strerror(code))
                else:
                    yield found
                    return
            yield found


class Listener:
    """The kernel's announcements to some multicast groups. It can be waited for with `select`."""

    def __init__(self, groups: Iterable[int]) -> None:
        self._socket = _open((_ADD_MEMBERSHIP, group) for group in groups)
        self._socket.setblocking(False)
        with suppress(PermissionError):  # in a user namespace
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 20)

    def fileno(self) -> int:
        return self._socket.fileno()

    def drain(self, most: int = 5000) -> list[Message] | None:
        """What has come since the last call, or None if some of it was lost."""
        found: list[Message] = []
        is_whole = True
        for _ in range(most):
            try:
                found += _messages(self._socket.recv(1 << 16))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                is_whole = False
        else:
            is_whole = False  # until the queue is empty, the kernel reports no further loss
        return found if is_whole else None

    def close(self) -> None:
        self._socket.close()


def pack(attributes: Attributes) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)
        for kind, value in attributes.items()
        if value is not None
    )


def each_attribute(data: bytes, at: int = 0) -> Iterator[tuple[int, bytes]]:
    while at + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        yield kind & 0x3FFF, data[at + 4 : at + length]
        at += max(length + 3 & ~3, 4)


def unpack(data: bytes, at: int = 0) -> dict[int, bytes]:
    return dict(each_attribute(data, at))


def number(value: bytes | None) -> int:
    return int.from_bytes(value or b"", sys.byteorder)


def text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")


def _open(options: Iterable[tuple[int, int]]) -> socket.socket:
    opened = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    opened.bind((0, 0))
    for option, value in options:
        opened.setsockopt(_SOL_NETLINK, option, value)
    return opened


def _messages(data: bytes) -> Iterator[Message]:
    at = 0
    while at + _HEADER.size <= len(data):
        length, kind, flags, _, sender = _HEADER.unpack_from(data, at)
        yield Message(kind, flags, sender, data[at + _HEADER.size : at + length])
        at += length + 3 & ~3
