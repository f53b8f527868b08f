"""A client's byte stream, over SSH or the local socket."""

import asyncio
import select
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import asyncssh

_BLOCK = 256 * 1024


class Reader(Protocol):
    async def read(self, n: int, /) -> bytes: ...


class Writer(Protocol):
    def write(self, data: bytes, /) -> None: ...
    async def drain(self) -> None: ...
    def is_closing(self) -> bool: ...
    def get_extra_info(self, name: str, /) -> Any: ...


@dataclass(frozen=True)
class Transport:
    """Raises EOFError or OSError once the other end has gone."""

    reader: Reader
    writer: Writer
    abort: Callable[[], None]
    user: str
    host: str | None  # None on the local socket

    @property
    def is_gone(self) -> bool:
        """A client that has only stopped sending is not: it may be waiting for its replies."""
        if self.writer.is_closing():
            return True
        if self.host is not None:
            return False
        hangup = select.poll()
        hangup.register(self.writer.get_extra_info("socket"), select.POLLHUP)
        return bool(hangup.poll(0))

    async def read(self) -> bytes:
        try:
            data = await self.reader.read(_BLOCK)
        except asyncssh.Error as error:
            raise EOFError from error
        if not data:
            raise EOFError
        return data

    async def write(self, data: bytes) -> None:
        """In blocks, so that a long reply holds up neither the event loop nor much memory."""
        try:
            for start in range(0, len(data), _BLOCK):
                self.writer.write(data[start : start + _BLOCK])
                await self.writer.drain()
                await asyncio.sleep(0)
        except asyncssh.Error as error:
            raise EOFError from error
