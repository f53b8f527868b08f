"""The messages of one session, on the event loop: hellos, RPCs and notifications."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress

from psid_agent import linux, workers
from psid_agent.datastore.faults import faults_of
from psid_agent.errors import PsidError
from psid_agent.netconf import limits, messages, monitoring, operations
from psid_agent.netconf.client import Client
from psid_agent.netconf.framing import Framer, FramingError, TooBig
from psid_agent.netconf.messages import BASE, protocol_error
from psid_agent.netconf.outbox import Outbox
from psid_agent.netconf.request import Request
from psid_agent.netconf.server import Server
from psid_agent.netconf.transport import Transport

log = logging.getLogger(__name__)


class Exchange:
    def __init__(self, server: Server, transport: Transport) -> None:
        self._server = server
        self._client = Client(transport, server.session_ended)
        self._framer = Framer(limits.HELLO_BYTES)
        self._sending = asyncio.Lock()
        self._forwarder: asyncio.Task[None] | None = None
        self._greeted = False

    async def serve(self) -> None:
        client = self._client
        await client.open(self._server.connection.session)
        reason = "dropped"
        try:
            await self._exchange_hellos()
            while not client.has_ended:
                await self._serve_one()
        except TimeoutError:
            reason = "timeout"
        except PsidError as error:
            reason = "other" if self._greeted else "bad-hello"
            log.warning("session %d of %r: %s", client.id, client.user, error)
            self._count("in-bad-rpcs" if self._greeted else "in-bad-hellos")
            with suppress(OSError, EOFError, TimeoutError):
                async with asyncio.timeout(5):
                    await self._send(self._refusal(None, _as_rpc_error(error)))
        except (OSError, EOFError):
            pass
        finally:
            if self._forwarder:
                self._forwarder.cancel()
            await client.close(reason)

    async def _exchange_hellos(self) -> None:
        await self._send([await self._client.run(self._hello)])
        async with asyncio.timeout(limits.LOGIN_SECONDS):
            hello = messages.parse(await self._receive())
        if messages.local_name(hello) != "hello" or hello.find("{*}session-id") is not None:
            raise PsidError("the first message must be a hello, without a session-id")
        offered = {(each.text or "").strip() for each in hello.iterfind(".//{*}capability")}
        if not offered & {monitoring.BASE_1_0, monitoring.BASE_1_1}:
            raise PsidError("the hello offers neither base:1.0 nor base:1.1")
        self._framer.chunked = monitoring.BASE_1_1 in offered
        self._framer.limit = limits.MESSAGE_BYTES
        self._greeted = True
        await self._client.run(self._server.session_started, self._client)

    def _hello(self) -> bytes:
        self._count("in-sessions")
        session = self._client.session
        with session.unrestricted():
            installed = self._server.refresh_modules(session)
            return messages.hello(list(monitoring.capabilities(session, installed)), session.id)

    async def _serve_one(self) -> None:
        message = await self._receive()
        await self._send(await self._client.run(self._answer, message))
        if len(message) > workers.SMALL_BYTES:
            del message
            await self._client.run(linux.release_memory)
        if (outbox := self._client.outbox) and not self._forwarder:
            self._forwarder = asyncio.create_task(self._forward_notifications(outbox))

    def _answer(self, message: bytes) -> Iterable[bytes]:
        if self._client.has_ended:
            raise EOFError
        rpc = request = None
        try:
            root = messages.parse(message)
            if root.tag != f"{{{BASE}}}rpc":
                name = messages.local_name(root)
                expected = f"expected an rpc in the namespace {BASE}"
                raise protocol_error("unknown-element", expected, "rpc", bad_element=name)
            rpc = root
            request = Request(self._server, self._client, rpc)
            self._count("in-rpcs")
            return messages.reply(rpc, operations.answer(request))
        except Exception as error:
            if not isinstance(error, PsidError):
                log.exception("session %d: an RPC failed", self._client.id)
            if request is None:
                self._count("in-bad-rpcs")
            return self._refusal(rpc, error)

    def _refusal(self, rpc: messages.Element | None, error: Exception) -> Iterable[bytes]:
        self._count("out-rpc-errors")
        faults = faults_of(error)
        return messages.reply(
            rpc, messages.errors(faults, self._server.modules, self._framer.chunked)
        )

    async def _receive(self) -> bytes:
        while (message := self._framer.next_message()) is None:
            self._framer.feed(await self._client.transport.read())
        return message

    async def _send(self, pieces: Iterable[bytes]) -> None:
        async with self._sending:
            for piece in self._framer.frame(pieces):
                await self._client.transport.write(piece)

    async def _forward_notifications(self, outbox: Outbox) -> None:
        try:
            async for notification in outbox.messages(self._server.reads):
                await self._send([notification])
                self._count("out-notifications")
        except PsidError as error:
            self._client.drop_subscriber(f"its filter failed: {error}")
        except (OSError, EOFError):
            pass

    def _count(self, name: str) -> None:
        self._server.count(self._client, name)


def _as_rpc_error(error: PsidError) -> PsidError:
    if isinstance(error, FramingError):
        tag = "too-big" if isinstance(error, TooBig) else "malformed-message"
        return protocol_error(tag, str(error), "rpc")
    return error
