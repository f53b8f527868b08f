"""One NETCONF session. Its bytes move on the event loop, and its RPCs run on a thread of its own."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

from psid_agent import linux, workers
from psid_agent.datastore.faults import faults_of
from psid_agent.datastore.session import Session
from psid_agent.errors import PsidError
from psid_agent.model.reader import Json
from psid_agent.netconf import limits, messages, monitoring, operations
from psid_agent.netconf.framing import Framer, FramingError, TooBig
from psid_agent.netconf.messages import BASE, protocol_error
from psid_agent.netconf.outbox import Outbox
from psid_agent.netconf.request import Request
from psid_agent.netconf.transport import Transport

if TYPE_CHECKING:
    from psid_agent.netconf.endpoint import Endpoint

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

_LOOK_SECONDS = 0.1  # between two looks at whether a waiting client is still there


class Client:
    session: Session

    def __init__(self, endpoint: "Endpoint", transport: Transport) -> None:
        self.endpoint = endpoint
        self.transport = transport
        self.user = transport.user
        self.id = 0
        self.login_time = time.time()
        self.counts: Counter[str] = Counter()
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "netconf")
        self._framer = Framer(limits.HELLO_BYTES)
        self._sending = asyncio.Lock()
        self._outbox: Outbox | None = None
        self._forwarder: asyncio.Task[None] | None = None
        self._greeted = False
        self._finished = False

    @property
    def identity(self) -> Json:
        """As the notifications of RFC 6470 and the sessions of RFC 6022 give it."""
        host = {"source-host": self.transport.host} if self.transport.host else {}
        return {"username": self.user, "session-id": self.id, **host}

    async def serve(self) -> None:
        self.session = await self._run(self.endpoint.connection.session, self.user)
        self.id = self.session.id
        reason = "dropped"
        try:
            await self._exchange_hellos()
            while not self._finished:
                await self._serve_one()
        except TimeoutError:
            reason = "timeout"
        except PsidError as error:
            reason = "other" if self._greeted else "bad-hello"
            log.warning("session %d of %r: %s", self.id, self.user, error)
            self._count("in-bad-rpcs" if self._greeted else "in-bad-hellos")
            with suppress(OSError, EOFError, TimeoutError):
                async with asyncio.timeout(5):
                    await self._send(self._refusal(None, _as_rpc_error(error)))
        except (OSError, EOFError):
            pass
        finally:
            if self._forwarder:
                self._forwarder.cancel()
            await self._run(self.finish, reason)
            self._thread.shutdown(wait=False)

    def finish(self, reason: str, killed_by: int | None = None) -> None:
        """Release all that the session holds. Runs on the session's thread."""
        if self._finished:
            return
        self._finished = True
        self.endpoint.clients.pop(self.id, None)
        if self._outbox:
            self.endpoint.stream.remove(self._outbox.subscriber)
        if self._greeted:
            if reason not in ("closed", "killed"):
                self._count("dropped-sessions")
            log.info("session %d of %r ended: %s", self.id, self.user, reason)
            killer = {"killed-by": killed_by} if killed_by else {}
            self._announce("end", {"termination-reason": reason, **killer})
        self.session.stop()
        self.endpoint.confirmed.session_ended(self.id)

    def kill(self, by: "Client") -> None:
        """End this session from another's thread, and wait until its locks are gone."""
        self._loop.call_soon_threadsafe(self.transport.abort)
        with suppress(RuntimeError, TimeoutError):  # it has ended, or is killing the killer
            self._thread.submit(self.finish, "killed", by.id).result(timeout=60)

    def borrow(self, job: Callable[[Session], None]) -> bool:
        """Run `job` on this session, between two of its RPCs. False if it has ended."""

        def run() -> bool:
            if not self._finished:
                job(self.session)
            return not self._finished

        try:
            outcome = self._thread.submit(run)
        except RuntimeError:
            return False
        return outcome.result()

    def wait_for(self, read: Coroutine[Any, Any, _Result]) -> _Result:
        """From the session's thread, run `read` on the event loop until it ends or the client goes."""

        async def attended() -> _Result:
            task = asyncio.create_task(read)
            while not (await asyncio.wait([task], timeout=_LOOK_SECONDS))[0]:
                if self.transport.is_gone:
                    task.cancel()
                    raise PsidError("the client has gone")
            return task.result()

        try:
            return asyncio.run_coroutine_threadsafe(attended(), self._loop).result()
        except workers.Exhausted as error:
            log.warning("session %d of %r: %s", self.id, self.user, error)
            raise protocol_error("resource-denied", str(error), "application") from None

    def subscribe(self, xpaths: Sequence[str]) -> None:
        """Runs on the session's thread. Notifications begin once the reply has been sent."""
        if self._outbox:
            raise protocol_error("operation-failed", "this session has a subscription already")
        outbox = Outbox(self._loop, self.user, xpaths, self._drop_subscriber)
        self.wait_for(self.endpoint.reads.check(self.user, xpaths))
        self.endpoint.stream.add(outbox.subscriber, self.endpoint.modules)
        self._outbox = outbox

    async def _exchange_hellos(self) -> None:
        await self._send([await self._run(self._hello)])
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
        self.endpoint.clients[self.id] = self
        log.info("session %d of %r from %s", self.id, self.user, self.transport.host or "this host")
        await self._run(self._announce, "start", {})

    def _hello(self) -> bytes:
        self._count("in-sessions")
        with self.session.unrestricted():
            installed = self.endpoint.refresh_modules(self.session)
            return messages.hello(list(monitoring.capabilities(self.session, installed)), self.id)

    async def _serve_one(self) -> None:
        message = await self._receive()
        await self._send(await self._run(self._answer, message))
        if len(message) > workers.SMALL_BYTES:
            del message
            await self._run(linux.release_memory)
        if self._outbox and not self._forwarder:
            self._forwarder = asyncio.create_task(self._forward_notifications(self._outbox))

    def _answer(self, message: bytes) -> Iterable[bytes]:
        if self._finished:
            raise EOFError
        rpc = request = None
        try:
            root = messages.parse(message)
            if root.tag != f"{{{BASE}}}rpc":
                name = messages.local_name(root)
                expected = f"expected an rpc in the namespace {BASE}"
                raise protocol_error("unknown-element", expected, "rpc", bad_element=name)
            rpc = root
            request = Request(self, rpc)
            self._count("in-rpcs")
            return messages.reply(rpc, operations.answer(request))
        except Exception as error:
            if not isinstance(error, PsidError):
                log.exception("session %d: an RPC failed", self.id)
            if request is None:
                self._count("in-bad-rpcs")
            return self._refusal(rpc, error)

    def _refusal(self, rpc: messages.Element | None, error: Exception) -> Iterable[bytes]:
        self._count("out-rpc-errors")
        faults = faults_of(error)
        return messages.reply(
            rpc, messages.errors(faults, self.endpoint.modules, self._framer.chunked)
        )

    async def _receive(self) -> bytes:
        while (message := self._framer.next_message()) is None:
            self._framer.feed(await self.transport.read())
        return message

    async def _send(self, pieces: Iterable[bytes]) -> None:
        async with self._sending:
            for piece in self._framer.frame(pieces):
                await self.transport.write(piece)

    async def _forward_notifications(self, outbox: Outbox) -> None:
        try:
            async for notification in outbox.messages(self.endpoint.reads):
                await self._send([notification])
                self._count("out-notifications")
        except PsidError as error:
            self._drop_subscriber(f"its filter failed: {error}")
        except (OSError, EOFError):
            pass

    def _drop_subscriber(self, reason: str) -> None:
        """RFC 5277 has no other way to tell a client that it is missing notifications."""
        if not self.transport.is_gone:
            log.warning("ending session %d of %r: %s", self.id, self.user, reason)
            self.transport.abort()

    def _announce(self, event: str, details: Json) -> None:
        if "netopeer-notifications" in self.endpoint.modules:  # it adds a mandatory leaf
            details = details | {"netopeer-notifications:session-type": "standard"}
        self.endpoint.stream.announce(f"netconf-session-{event}", self.identity | details)

    def _count(self, name: str) -> None:
        self.counts[name] += 1
        self.endpoint.counts[name] += 1

    async def _run(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        return await self._loop.run_in_executor(self._thread, function, *arguments)


def _as_rpc_error(error: PsidError) -> PsidError:
    if isinstance(error, FramingError):
        tag = "too-big" if isinstance(error, TooBig) else "malformed-message"
        return protocol_error(tag, str(error), "rpc")
    return error
