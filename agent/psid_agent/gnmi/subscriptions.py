"""Subscribe. Data is read only when the client has taken the last, so a slow one queues nothing."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from psid_agent.gnmi import encoding, paths
from psid_agent.gnmi.errors import invalid
from psid_agent.gnmi.paths import Chain, Query
from psid_agent.gnmi.source import Content, Match, Source, leaves

SHORTEST_INTERVAL = 0.1
COUNTER_INTERVAL = 10.0  # TARGET_DEFINED samples counters at this rate
MAX_PATHS = 256

_UPDATES_PER_MESSAGE = 1000
_ON_CHANGE_SHARE = 0.1  # of one core, at most, goes into looking for changes

Write = Callable[[Any], Awaitable[None]]


@dataclass
class _Watch:
    """One subscribed path, and what was last sent for it."""

    query: Query
    interval: float | None = None  # None: on change
    changes_only: bool = False
    heartbeat: float | None = None
    counters: bool | None = None  # only counters, all but counters, or both
    last: dict[Chain, Any] = field(default_factory=dict)

    def covers(self, chain: Chain) -> bool:
        if self.counters is None:
            return True
        return self.counters == any(step.node.name in ("counters", "statistics") for step in chain)


class Subscriber:
    def __init__(self, source: Source, user: str, request: Any, write: Write) -> None:
        if request.WhichOneof("request") != "subscribe":
            raise invalid("out of order: the first message must be a SubscriptionList")
        self._source, self._user, self._write = source, user, write
        self._list = request.subscribe
        self._writing = asyncio.Lock()
        encoding.require_supported(self._list.encoding)
        if not 0 < len(self._list.subscription) <= MAX_PATHS:
            raise invalid(f"a SubscriptionList has 1 to {MAX_PATHS} subscriptions")
        self._watches = [w for each in self._list.subscription for w in self._watches_for(each)]

    async def serve(self, requests: AsyncIterator[Any]) -> None:
        await self._synchronize(silently=self._list.updates_only)
        if self._list.mode == gnmi_pb2.SubscriptionList.POLL:
            async for request in requests:
                if request.WhichOneof("request") != "poll":
                    raise invalid("only polls may follow a POLL subscription")
                await self._synchronize(silently=self._list.updates_only)
        elif self._list.mode == gnmi_pb2.SubscriptionList.STREAM:
            tasks = [asyncio.create_task(self._stream(watch)) for watch in self._watches]
            tasks.append(asyncio.create_task(_refuse_more(requests)))
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()

    def _watches_for(self, subscription: Any) -> list[_Watch]:
        query = paths.resolve(self._list.prefix, subscription.path)
        if self._list.mode != gnmi_pb2.SubscriptionList.STREAM:
            return [_Watch(query)]
        interval, heartbeat = map(
            _seconds, (subscription.sample_interval, subscription.heartbeat_interval)
        )
        if subscription.mode == gnmi_pb2.SAMPLE:
            interval = interval or SHORTEST_INTERVAL
            return [_Watch(query, interval, subscription.suppress_redundant, heartbeat)]
        if subscription.mode == gnmi_pb2.ON_CHANGE:
            return [_Watch(query, None, True, heartbeat)]
        # The specification advises refusing an interval here, but collectors send one by default.
        sampled = interval or COUNTER_INTERVAL
        return [
            _Watch(query, None, True, heartbeat, counters=False),
            _Watch(query, sampled, subscription.suppress_redundant, heartbeat, counters=True),
        ]

    async def _synchronize(self, silently: bool) -> None:
        for watch in self._watches:
            messages = await asyncio.to_thread(self._look, watch, True)
            if not silently:
                await self._send(messages)
        await self._send([gnmi_pb2.SubscribeResponse(sync_response=True)])

    async def _stream(self, watch: _Watch) -> None:
        looked = repeated = time.monotonic()
        cost = 0.0
        while True:
            due = looked + (watch.interval or max(SHORTEST_INTERVAL, cost / _ON_CHANGE_SHARE))
            beat = repeated + watch.heartbeat if watch.heartbeat else float("inf")
            await asyncio.sleep(min(due, beat) - time.monotonic())
            started = time.monotonic()
            if beat <= due:
                repeated = started
            if due <= beat:
                looked = due if started - due < SHORTEST_INTERVAL else started  # without drift
            everything = beat <= due or not watch.changes_only
            messages = await asyncio.to_thread(self._look, watch, everything)
            cost = time.monotonic() - started
            await self._send(messages)

    def _look(self, watch: _Watch, everything: bool) -> Iterator[Any]:
        """Read now, and return the messages that bring the client up to date, made as they go."""
        now = time.time_ns()
        found = self._source.read(watch.query, Content.ALL, self._user)
        current = {c: value for match in found for c, value in leaves(*match) if watch.covers(c)}
        last, watch.last = watch.last, current
        updates = [(c, value) for c, value in current.items() if everything or last.get(c) != value]
        return self._messages(watch.query, now, updates, _deletions(last, current))

    def _messages(
        self, query: Query, now: int, updates: list[Match], deletes: list[Chain]
    ) -> Iterator[Any]:
        for some_deletes, some_updates in itertools.chain(
            ((batch, []) for batch in _batches(deletes)),
            (([], batch) for batch in _batches(updates)),
        ):
            response = gnmi_pb2.SubscribeResponse()
            encoding.fill(
                response.update, query, self._list.encoding, some_updates, some_deletes, now
            )
            yield response

    async def _send(self, messages: Iterable[Any]) -> None:
        async with self._writing:
            for message in messages:
                await self._write(message)


def _seconds(nanoseconds: int) -> float | None:
    if 0 < nanoseconds < SHORTEST_INTERVAL * 1e9:
        raise invalid(f"the shortest interval is {SHORTEST_INTERVAL * 1000:.0f} ms")
    return nanoseconds / 1e9 or None


def _batches(items: list[Any]) -> Iterator[list[Any]]:
    return (
        items[at : at + _UPDATES_PER_MESSAGE] for at in range(0, len(items), _UPDATES_PER_MESSAGE)
    )


def _deletions(last: dict[Chain, Any], current: dict[Chain, Any]) -> list[Chain]:
    """What is gone: a whole list entry if its key went too, and otherwise each leaf."""
    gone = [chain for chain in last if chain not in current]
    entries = {chain[:-1] for chain in gone if chain[-1].node.name == chain[-2].node.key}

    def outermost(chain: Chain) -> Chain:
        return next((chain[:n] for n in range(2, len(chain)) if chain[:n] in entries), chain)

    return list(dict.fromkeys(map(outermost, gone)))


async def _refuse_more(requests: AsyncIterator[Any]) -> None:
    async for _ in requests:
        raise invalid("a STREAM subscription cannot be changed; open another")
