"""GET /metrics. Anyone may ask, so what a client can cost is bounded."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from http import HTTPStatus

from prometheus_client import ProcessCollector

from psid_agent.errors import PsidError
from psid_agent.metrics import families
from psid_agent.model.outline import Chain
from psid_agent.model.reader import Json
from psid_agent.settings import HostPort

log = logging.getLogger(__name__)

USER = "metrics"  # whom NACM takes a scrape for
MOST_CONNECTIONS = 32

_REQUEST_BYTES = 8192
_REQUEST_SECONDS = 5
_REPLY_SECONDS = 60

# Reads the top container's members for each chain, and encodes them, in a worker if they are many.
Read = Callable[[Sequence[Chain], Callable[[Sequence[Json]], bytes]], Awaitable[bytes]]


@asynccontextmanager
async def serving(address: HostPort, read: Read) -> AsyncIterator[HostPort]:
    endpoint = _Endpoint(read)
    try:
        server = await asyncio.start_server(endpoint.serve, *address, limit=_REQUEST_BYTES)
    except OSError as error:
        raise PsidError(f"cannot listen on {address}: {error.strerror}") from None
    try:
        yield address._replace(port=server.sockets[0].getsockname()[1])
    finally:
        server.close()


class _Endpoint:
    def __init__(self, read: Read) -> None:
        self._read = read
        self._process = ProcessCollector(registry=None)
        self._connections = 0
        self._reading: asyncio.Future[bytes] | None = None

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                if self._connections <= MOST_CONNECTIONS:
                    request = await asyncio.wait_for(
                        reader.readuntil(b"\r\n\r\n"), _REQUEST_SECONDS
                    )
                    await asyncio.wait_for(
                        _send(writer, *await self._answer(request)), _REPLY_SECONDS
                    )
        finally:
            self._connections -= 1
            writer.transport.abort()

    async def _answer(self, request: bytes) -> tuple[HTTPStatus, bytes]:
        method, _, rest = request.partition(b" ")
        if method != b"GET":
            return HTTPStatus.METHOD_NOT_ALLOWED, b"Use GET.\n"
        if not rest.startswith((b"/metrics ", b"/metrics?")):
            return HTTPStatus.NOT_FOUND, b"See /metrics.\n"
        if self._reading is None:  # scrapes that overlap share one reading
            encode = partial(families.exposition, list(self._process.collect()))
            self._reading = asyncio.ensure_future(self._read(families.chains(), encode))
            self._reading.add_done_callback(self._forget)
        try:
            return HTTPStatus.OK, await asyncio.shield(self._reading)
        except PsidError as error:
            log.warning("a scrape failed: %s", error)
            return HTTPStatus.SERVICE_UNAVAILABLE, b"The agent's log has the reason.\n"

    def _forget(self, _: object) -> None:
        self._reading = None


async def _send(writer: asyncio.StreamWriter, status: HTTPStatus, body: bytes) -> None:
    writer.transport.set_write_buffer_limits(0)
    writer.write(
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Length: {len(body)}\r\n"
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        "Allow: GET\r\nConnection: close\r\n\r\n".encode()
    )
    for start in range(0, len(body), 1 << 18):  # or each slow client would hold a copy of it all
        writer.write(body[start : start + (1 << 18)])
        await writer.drain()
