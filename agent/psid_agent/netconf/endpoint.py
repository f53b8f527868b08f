"""The server with its connections: accepts them, turns them away, and closes them."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

from psid_agent.datastore.access import ADMIN
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.faults import Fault
from psid_agent.datastore.reads import Reads
from psid_agent.netconf import limits, messages
from psid_agent.netconf.exchange import Exchange
from psid_agent.netconf.framing import Framer
from psid_agent.netconf.server import Commits, Server
from psid_agent.netconf.transport import Transport

log = logging.getLogger(__name__)


class Endpoint(Server):
    def __init__(
        self, connection: Connection, backup: Path, commits: Commits, reads: Reads
    ) -> None:
        super().__init__(connection, backup, commits, reads)
        self._serving: dict[asyncio.Task[None], Transport] = {}

    async def serve(self, transport: Transport) -> None:
        same_user = sum(1 for t in self._serving.values() if t.host and t.user == transport.user)
        if transport.host and same_user >= limits.SESSIONS:  # the local socket always gets in
            await self._turn_away(transport)
            return
        # Shielded, since a session must release its locks however its transport's task ends.
        task = asyncio.create_task(Exchange(self, transport).serve())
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
