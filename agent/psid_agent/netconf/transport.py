"""A client's byte stream, over SSH or the local socket."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import asyncssh

_BLOCK = 256 * 1024


class Reader(Protocol):
    async def read(self, n: int, /) -> bytes: ...


class Writer(Protocol):
    def write(self, data: bytes, /) -> None: ...
    async def drain(self) -> None: ...


@dataclass(frozen=True)
class Transport:
    """Raises EOFError or OSError once the other end has gone."""

    reader: Reader
    writer: Writer
    abort: Callable[[], None]
    user: str
    host: str | None  # None on the local socket

    async def read(self) -> bytes:
        try:
            data = await self.reader.read(_BLOCK)
        except (asyncssh.Error, asyncssh.BreakReceived, asyncssh.SignalReceived) as error:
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
