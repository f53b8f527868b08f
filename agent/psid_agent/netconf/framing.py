"""Both framings of RFC 6242, without I/O."""

import re
from collections.abc import Iterable, Iterator

from psid_agent.errors import PsidError

_END_OF_MESSAGE = b"]]>]]>"
_END_OF_CHUNKS = b"\n##\n"
_CHUNK_HEADER = re.compile(rb"\n#(#|[1-9][0-9]{0,9})\n")
_HEADER_SO_FAR = re.compile(rb"(\n(#(#|[1-9][0-9]{0,9})?)?)?")
_LONGEST_HEADER = 13


class FramingError(PsidError):
    """The stream cannot be read any further."""


class TooBig(FramingError):
    def __init__(self, limit: int) -> None:
        super().__init__(f"the message is longer than the limit of {limit:,} bytes")


class Framer:
    """Cuts a byte stream into messages. `chunked` and `limit` may change between two messages."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.chunked = False
        self._unread = bytearray()
        self._searched = 0
        self._message = bytearray()
        self._chunk_left = 0

    def feed(self, data: bytes) -> None:
        self._unread += data

    def next_message(self) -> bytes | None:
        """The next whole message, or None until more is fed."""
        return self._next_chunked() if self.chunked else self._next_delimited()

    def frame(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """The pieces of one message, none of them empty, as they go on the wire."""
        framed = (b"\n#%d\n%b" % (len(each), each) if self.chunked else each for each in pieces)
        last = next(framed)
        for piece in framed:
            yield last
            last = piece
        yield last + (_END_OF_CHUNKS if self.chunked else _END_OF_MESSAGE)

    def _next_delimited(self) -> bytes | None:
        end = self._unread.find(_END_OF_MESSAGE, self._searched)
        if end < 0:
            self._searched = max(len(self._unread) - len(_END_OF_MESSAGE) + 1, 0)
        if (self._searched if end < 0 else end) > self.limit:
            raise TooBig(self.limit)
        if end < 0:
            return None
        message = bytes(self._unread[:end])
        del self._unread[: end + len(_END_OF_MESSAGE)]
        self._searched = 0
        return message

    def _next_chunked(self) -> bytes | None:
        while self._unread:
            if self._chunk_left:
                part = self._unread[: self._chunk_left]
                self._message += part
                self._chunk_left -= len(part)
                del self._unread[: len(part)]
            elif (size := self._chunk_size()) is None:
                return None
            elif size:
                if len(self._message) + size > self.limit:
                    raise TooBig(self.limit)
                self._chunk_left = size
            else:
                message, self._message = bytes(self._message), bytearray()
                return message
        return None

    def _chunk_size(self) -> int | None:
        """Read a chunk's header: its size, 0 for the end of the message, or None if it is cut."""
        if not self._message:  # people and some clients end the hello with a newline
            while self._unread.startswith((b"\r", b" ", b"\n\n", b"\n\r")):
                del self._unread[:1]
        start = bytes(self._unread[:_LONGEST_HEADER])
        header = _CHUNK_HEADER.match(start)
        if header is None and _HEADER_SO_FAR.fullmatch(start):
            return None
        if header is None or (header[1] == b"#" and not self._message):
            raise FramingError(f"expected the header of a chunk, and got {start!r}")
        del self._unread[: header.end()]
        return 0 if header[1] == b"#" else int(header[1])
