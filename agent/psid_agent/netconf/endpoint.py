"""The endpoint as a whole: its sessions, and what they share."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from psid_agent.daemon.commits import Commits
from psid_agent.datastore import modules
from psid_agent.datastore.access import ADMIN
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.faults import Fault
from psid_agent.datastore.modules import Module
from psid_agent.datastore.reads import Reads
from psid_agent.datastore.session import Session
from psid_agent.netconf import limits, messages
from psid_agent.netconf.client import Client
from psid_agent.netconf.confirmed import ConfirmedCommit
from psid_agent.netconf.framing import Framer
from psid_agent.netconf.stream import Stream
from psid_agent.netconf.transport import Transport

log = logging.getLogger(__name__)


class Endpoint:
    def __init__(
        self, connection: Connection, backup: Path, commits: Commits, reads: Reads
    ) -> None:
        self.connection = connection
        self.commits = commits
        self.reads = reads
        self.stream = Stream(connection, reads)
        self.confirmed: ConfirmedCommit = ConfirmedCommit(
            connection, backup, self._borrow, self.stream.announce
        )
        self.clients: dict[int, Client] = {}
        self.counts: Counter[str] = Counter()
        self.start_time = time.time()
        self._serving: dict[asyncio.Task[None], Transport] = {}
        with connection.session() as session:
            self.refresh_modules(session)

    def refresh_modules(self, session: Session) -> Mapping[str, Module]:
        """Modules can be installed at any time, so each new session looks again."""
        self.modules: Mapping[str, Module] = modules.implemented(session)
        return self.modules

    async def serve(self, transport: Transport) -> None:
        same_user = sum(1 for t in self._serving.values() if t.host and t.user == transport.user)
        if transport.host and same_user >= limits.SESSIONS:  # the local socket always gets in
            await self._turn_away(transport)
            return
        # Shielded, since a session must release its locks however its transport's task ends.
        task = asyncio.create_task(Client(self, transport).serve())
        self._serving[task] = transport
        task.add_done_callback(self._serving.pop)
        await asyncio.shield(task)

    async def serve_local(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Only the agent's own user can open the socket, and is the administrator."""
        await self.serve(Transport(reader, writer, writer.transport.abort, ADMIN, None))
        writer.close()

    async def close(self) -> None:
        for transport in self._serving.values():
            transport.abort()
        await asyncio.gather(*self._serving, return_exceptions=True)
        await asyncio.to_thread(self.confirmed.close)
        await asyncio.to_thread(self.stream.close)

    async def _turn_away(self, transport: Transport) -> None:
        fault = Fault(
            "resource-denied", f"the limit of {limits.SESSIONS} sessions for a user is reached"
        )
        log.warning("refused a session of %r: %s", transport.user, fault)
        refusal = messages.reply(None, messages.errors([fault], {}, base_1_1=False))
        with suppress(OSError, EOFError):
            await transport.write(b"".join(Framer(0).frame(refusal)))

    def _borrow(self, session_id: int, job: Callable[[Session], None]) -> bool:
        client = self.clients.get(session_id)
        return client is not None and client.borrow(job)
