"""Clients' reads. None of them holds up the agent: all that is large or a client's own runs apart."""

import asyncio
import json
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Protocol, TypeVar

from psid_agent import workers
from psid_agent.datastore import access, changes, disk, scope, selection
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.read_server import Order, ReadServer
from psid_agent.datastore.selection import Filter
from psid_agent.datastore.session import Datastore
from psid_agent.model import MODULE, ROOT
from psid_agent.model.outline import Chain
from psid_agent.model.reader import Json

_Result = TypeVar("_Result")

_NO_DATA = {MODULE, "sysrepo"}  # ours is read in parts, and sysrepo's own cannot be read
_TREE_BYTES_PER_STORED_BYTE = 10


class State(Protocol):
    def size(self, chain: Chain) -> int:
        """Roughly, the bytes of memory that reading the data at `chain` takes."""

    def members(self, chain: Chain) -> Json:
        """The top container's members, with the state at `chain` and perhaps more."""


class Reads:
    """Use on the event loop."""

    def __init__(self, connection: Connection, state: State) -> None:
        self.state = state
        self._connection = connection
        self._server = ReadServer()
        self._budget = workers.Budget()
        self._small = ThreadPoolExecutor(1, "reads")  # one, to leave the dataplane its turns

    async def select(
        self, user: str, datastore: Datastore, wanted: Filter, modules: Collection[str]
    ) -> bytes:
        """The XML that the user may read and `wanted` selects, compressed with zlib."""
        chains, others = await self._in_thread(partial(scope.of, wanted.xpaths))
        is_live = datastore in (Datastore.RUNNING, Datastore.OPERATIONAL)
        paths = [
            (Datastore.RUNNING if is_live else datastore, " | ".join(map(scope.xpath_of, chains))),
            (datastore, " | ".join(f"/{name}:*" for name in _with_data(modules, others))),
        ]
        size = sum(map(self.state.size, chains))
        if chains and not is_live:
            size = disk.largest_datastore() * _TREE_BYTES_PER_STORED_BYTE
        async with self._budget.share(user, size):
            state: list[bytes] = []
            if datastore is Datastore.OPERATIONAL:
                state = await self._run(lambda: _encoded(map(self.state.members, chains)), size)
            order = Order(user, size, [each for each in paths if each[1]])
            return await self._server.ask(order, selection.select, state, wanted)

    async def convert(
        self,
        user: str,
        size: int,
        collect: Callable[[], Sequence[Json]],
        encode: Callable[[Sequence[Json]], _Result],
    ) -> _Result:
        """`encode` what the user may read of what `collect` gives: members that hold no secret."""

        def look() -> tuple[bool, list[_Result]]:
            """A small read that hides nothing is answered in this one trip to the thread."""
            may_hide = access.may_hide_data(self._connection)
            return may_hide, [] if may_hide or size > workers.SMALL_BYTES else [encode(collect())]

        may_hide, answer = await self._in_thread(look)
        if answer:
            return answer[0]
        if not may_hide:
            async with self._budget.share(user, size):
                return await workers.run(lambda: encode(collect()), size)
        async with self._budget.share(user, size):
            whole = await self._run(lambda: _encoded(collect()), size)
            pruned = await self._server.ask(Order(user, size), selection.readable, whole)
            return await self._run(
                lambda: encode([json.loads(p).get(ROOT, {}) for p in pruned]), size
            )

    async def edits(self, user: str, diff: bytes) -> list[Json]:
        """For netconf-config-change. It takes no share, or one user's reads would hold up all events."""
        order = Order(user, len(diff) * _TREE_BYTES_PER_STORED_BYTE)
        return await self._server.ask(order, changes.edits, diff)

    async def check(self, user: str, xpaths: Sequence[str]) -> None:
        async with self._budget.share(user, 0):
            await self._server.ask(Order(user), selection.check, xpaths)

    async def matching(
        self, user: str, xpaths: Sequence[str], notifications: Sequence[bytes]
    ) -> list[bool]:
        async with self._budget.share(user, 0):
            return await self._server.ask(Order(user), selection.matching, xpaths, notifications)

    def close(self) -> None:
        self._server.close()
        self._small.shutdown()

    async def _run(self, job: Callable[[], _Result], size: int) -> _Result:
        return await (
            workers.run(job, size) if size > workers.SMALL_BYTES else self._in_thread(job)
        )

    async def _in_thread(self, job: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._small, job)


def _with_data(modules: Collection[str], wanted: frozenset[str] | None) -> list[str]:
    return [name for name in modules if name not in _NO_DATA and (wanted is None or name in wanted)]


def _encoded(documents: Iterable[Json]) -> list[bytes]:
    return [json.dumps({ROOT: each}, separators=(",", ":")).encode() for each in documents]
