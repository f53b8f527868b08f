"""Subscribe. Data is read only when the client has taken the last, so a slow one queues nothing."""

import asyncio
import itertools
import marshal
import time
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from pygnmi.spec.v080 import gnmi_pb2

from psid_agent.gnmi import encoding, paths
from psid_agent.gnmi.errors import invalid
from psid_agent.gnmi.paths import Query
from psid_agent.gnmi.source import Content, Match, Source, children, leaves, matches
from psid_agent.model.outline import Chain, Kind
from psid_agent.model.reader import Json

SHORTEST_INTERVAL = 0.1
COUNTER_INTERVAL = 10.0  # TARGET_DEFINED samples counters at this rate
MAX_PATHS = 256

_UPDATES_PER_MESSAGE = 1000
_ON_CHANGE_SHARE = 0.1  # of one core, at most, goes into looking for changes

_SYNC = gnmi_pb2.SubscribeResponse(sync_response=True).SerializeToString()
_MEMORY_PER_STORED_BYTE = 16

Write = Callable[[bytes], Awaitable[None]]


class _Sample(NamedTuple):
    """Compressed, since the agent keeps one for each subscribed path."""

    documents: bytes
    size: int


_NOTHING = _Sample(zlib.compress(marshal.dumps([])), 0)


@dataclass
class _Watch:
    """One subscribed path, and what was last sent for it."""

    query: Query
    interval: float | None = None  # None: on change
    changes_only: bool = False
    heartbeat: float | None = None
    counters: bool | None = None  # only counters, all but counters, or both
    last: _Sample = _NOTHING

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
            messages = await self._look(watch, everything=True)
            if not silently:
                await self._send(messages)
        await self._send([zlib.compress(_SYNC)])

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
            messages = await self._look(watch, everything)
            cost = time.monotonic() - started
            await self._send(messages)

    async def _look(self, watch: _Watch, everything: bool) -> list[bytes]:
        """Read now, and return the compressed messages that bring the client up to date."""
        compare = partial(self._compare, watch, everything)
        watch.last, messages = await self._source.read(
            self._user, watch.query.chains, Content.ALL, compare, watch.last.size
        )
        return messages

    def _compare(
        self, watch: _Watch, everything: bool, documents: Sequence[Json]
    ) -> tuple[_Sample, list[bytes]]:
        now, chains = time.time_ns(), watch.query.chains
        previous = marshal.loads(zlib.decompress(watch.last.documents)) or [{}] * len(chains)
        differences = list(_differences(matches(chains, previous), matches(chains, documents)))
        deletes = (chain for chain, value in differences if value is None and watch.covers(chain))
        changed = matches(chains, documents) if everything else differences
        found = (leaf for each in changed if each[1] is not None for leaf in leaves(*each))
        updates = (leaf for leaf in found if watch.covers(leaf[0]))
        messages = [
            *(self._message(watch.query, now, [], batch) for batch in _batches(deletes)),
            *(self._message(watch.query, now, batch, []) for batch in _batches(updates)),
        ]
        stored = marshal.dumps(list(documents))
        return _Sample(zlib.compress(stored, 1), len(stored) * _MEMORY_PER_STORED_BYTE), messages

    def _message(self, query: Query, now: int, updates: list[Match], deletes: list[Chain]) -> bytes:
        response = gnmi_pb2.SubscribeResponse()
        encoding.fill(response.update, query, self._list.encoding, updates, deletes, now)
        return zlib.compress(response.SerializeToString(), 1)

    async def _send(self, messages: Iterable[bytes]) -> None:
        async with self._writing:
            for message in messages:
                await self._write(zlib.decompress(message))


def _seconds(nanoseconds: int) -> float | None:
    if 0 < nanoseconds < SHORTEST_INTERVAL * 1e9:
        raise invalid(f"the shortest interval is {SHORTEST_INTERVAL * 1000:.0f} ms")
    return nanoseconds / 1e9 or None


def _batches(items: Iterator[Any]) -> Iterator[list[Any]]:
    while batch := list(itertools.islice(items, _UPDATES_PER_MESSAGE)):
        yield batch


def _differences(old: Iterable[Match], new: Iterable[Match]) -> Iterator[Match]:
    """What is new or changed, and with no value what is gone: a list entry whole, or else each leaf."""
    before = dict(old)
    for chain, value in new:
        if (previous := before.pop(chain, None)) == value:
            continue
        if previous is None or chain[-1].node.is_leafy:
            yield chain, value
        else:
            yield from _differences(children(chain, previous), children(chain, value))
    for chain, previous in before.items():
        if chain[-1].node.kind is Kind.CONTAINER:
            yield from _differences(children(chain, previous), ())
        elif len(chain) > 1 and chain[-1].node.name == chain[-2].node.key:
            yield chain[:-1], None
        else:
            yield chain, None


async def _refuse_more(requests: AsyncIterator[Any]) -> None:
    async for _ in requests:
        raise invalid("a STREAM subscription cannot be changed; open another")
