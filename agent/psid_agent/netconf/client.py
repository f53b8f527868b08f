"""One NETCONF session: who holds it, and the thread of its own that its RPCs run on."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from psid_agent import workers
from psid_agent.datastore.session import Session
from psid_agent.errors import PsidError
from psid_agent.model.reader import Json
from psid_agent.netconf.messages import protocol_error
from psid_agent.netconf.outbox import Outbox
from psid_agent.netconf.transport import Transport

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.1  # between two checks that a waiting client is still there


class Client:
    session: Session

    def __init__(
        self, transport: Transport, on_end: Callable[["Client", str, int | None], None]
    ) -> None:
        self.transport = transport
        self.user = transport.user
        self.id = 0
        self.login_time = time.time()
        self.counts: Counter[str] = Counter()
        self.outbox: Outbox | None = None
        self.has_ended = False
        self._on_end = on_end
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "netconf")

    @property
    def identity(self) -> Json:
        """As the notifications of RFC 6470 and the sessions of RFC 6022 give it."""
        host = {"source-host": self.transport.host} if self.transport.host else {}
        return {"username": self.user, "session-id": self.id, **host}

    async def open(self, start_session: Callable[[str], Session]) -> None:
        self.session = await self.run(start_session, self.user)
        self.id = self.session.id

    async def close(self, reason: str) -> None:
        await self.run(self.end, reason)
        self._thread.shutdown(wait=False)

    async def run(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        return await self._loop.run_in_executor(self._thread, function, *arguments)

    def end(self, reason: str, killed_by: int | None = None) -> None:
        """Runs on the session's thread. Only the first reason counts."""
        if not self.has_ended:
            self.has_ended = True
            self._on_end(self, reason, killed_by)

    def kill(self, by: "Client") -> None:
        """End this session from another's thread, and wait until its locks are gone."""
        self._loop.call_soon_threadsafe(self.transport.abort)
        with suppress(RuntimeError, TimeoutError):  # it has ended, or is killing the killer
            self._thread.submit(self.end, "killed", by.id).result(timeout=60)

    def borrow(self, job: Callable[[Session], None]) -> bool:
        """Run `job` on this session, between two of its RPCs. False if it has ended."""

        def run() -> bool:
            if not self.has_ended:
                job(self.session)
            return not self.has_ended

        try:
            outcome = self._thread.submit(run)
        except RuntimeError:
            return False
        return outcome.result()

    def wait_for(self, read: Coroutine[Any, Any, _Result]) -> _Result:
        """From the session's thread, run `read` on the event loop until it ends or the client goes."""

        async def attended() -> _Result:
            task = asyncio.create_task(read)
            while not (await asyncio.wait([task], timeout=_POLL_SECONDS))[0]:
                if self.transport.is_gone:
                    task.cancel()
                    raise PsidError("the client has gone")
            return task.result()

        try:
            return asyncio.run_coroutine_threadsafe(attended(), self._loop).result()
        except workers.Exhausted as error:
            log.warning("session %d of %r: %s", self.id, self.user, error)
            raise protocol_error("resource-denied", str(error), "application") from None

    def new_outbox(self, xpaths: Sequence[str]) -> Outbox:
        return Outbox(self._loop, self.user, xpaths, self.drop_subscriber)

    def drop_subscriber(self, reason: str) -> None:
        """RFC 5277 has no other way to tell a client that it is missing notifications."""
        if not self.transport.is_gone:
            log.warning("ending session %d of %r: %s", self.id, self.user, reason)
            self.transport.abort()
