"""The notifications that wait for one client, and for its filter."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence

from psid_agent.datastore import scope
from psid_agent.datastore.reads import Reads
from psid_agent.netconf import limits, messages
from psid_agent.netconf.filters import EVERYTHING
from psid_agent.netconf.stream import Subscriber

_BATCH = 1000


class Outbox:
    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        user: str,
        xpaths: Sequence[str],
        overflow: Callable[[str], None],
    ) -> None:
        branches = scope.branches(xpaths)
        self.subscriber = Subscriber(user, branches, self._receive)
        self._overflow = overflow
        self._loop = loop
        # The stream itself picks by name. Only a filter that asks for more needs a worker.
        by_name = all(each.is_plain and each.module and len(each.steps) == 1 for each in branches)
        self.needs_worker = not by_name and tuple(xpaths) != EVERYTHING
        self._xpaths = xpaths
        self._waiting: deque[tuple[bytes, float]] = deque()
        self._bytes = 0
        self._arrived = asyncio.Event()

    async def messages(self, reads: Reads) -> AsyncIterator[bytes]:
        """Raises PsidError if the filter crashes or passes its limits."""
        while True:
            while not self._waiting:
                self._arrived.clear()
                await self._arrived.wait()
            batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _BATCH))]
            verdicts = [True] * len(batch)
            if self.needs_worker:
                bodies = [body for body, _ in batch]
                verdicts = await reads.matching(self.subscriber.user, self._xpaths, bodies)
            for (body, when), is_wanted in zip(batch, verdicts, strict=True):
                if is_wanted:
                    yield messages.notification(body, when)
                self._bytes -= len(body)

    def _receive(self, body: bytes, when: float) -> None:
        self._loop.call_soon_threadsafe(self._enqueue, body, when)

    def _enqueue(self, body: bytes, when: float) -> None:
        if self._bytes > limits.BACKLOG_BYTES:
            self._overflow("it does not read its notifications")
        else:
            self._bytes += len(body)
            self._waiting.append((body, when))
            self._arrived.set()
