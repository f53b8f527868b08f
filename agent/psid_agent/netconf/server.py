"""What the sessions share, and what becomes of it when one starts or ends."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from psid_agent.datastore import modules
from psid_agent.datastore.allocator import Allocator
from psid_agent.datastore.candidate import Candidate
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.modules import Module
from psid_agent.datastore.reads import Reads
from psid_agent.datastore.session import Session
from psid_agent.model.reader import Json
from psid_agent.netconf.client import Client
from psid_agent.netconf.confirmed import ConfirmedCommit
from psid_agent.netconf.stream import Stream

log = logging.getLogger(__name__)


class Commits(Protocol):
    """What NETCONF needs of whoever puts the configuration into force."""

    candidate: Candidate
    allocator: Allocator

    def rehearse(self, document: Json) -> None: ...


class Server:
    def __init__(
        self, connection: Connection, backup: Path, commits: Commits, reads: Reads
    ) -> None:
        self.connection = connection
        self.commits = commits
        self.reads = reads
        self.stream = Stream(connection, reads)
        self.clients: dict[int, Client] = {}  # those that have said hello
        self.confirmed = ConfirmedCommit(
            connection, backup, commits.candidate, self.clients, self.stream
        )
        self.counts: Counter[str] = Counter()
        self.start_time = time.time()
        with connection.session() as session:
            self.refresh_modules(session)

    def refresh_modules(self, session: Session) -> Mapping[str, Module]:
        """Modules can be installed at any time, so each new session looks again."""
        self.modules: Mapping[str, Module] = modules.implemented(session)
        return self.modules

    def count(self, client: Client, name: str) -> None:
        client.counts[name] += 1
        self.counts[name] += 1

    def session_started(self, client: Client) -> None:
        self.clients[client.id] = client
        host = client.transport.host or "this host"
        log.info("session %d of %r from %s", client.id, client.user, host)
        self._notify(client, "start", {})

    def session_ended(self, client: Client, reason: str, killed_by: int | None) -> None:
        """Release all that the session holds. Runs on the session's thread."""
        if client.outbox:
            self.stream.remove(client.outbox.subscriber)
        if self.clients.pop(client.id, None):
            if reason not in ("closed", "killed"):
                self.count(client, "dropped-sessions")
            log.info("session %d of %r ended: %s", client.id, client.user, reason)
            killer = {"killed-by": killed_by} if killed_by else {}
            self._notify(client, "end", {"termination-reason": reason, **killer})
        client.session.stop()
        self.confirmed.session_ended(client.id)

    def _notify(self, client: Client, event: str, details: Json) -> None:
        if "netopeer-notifications" in self.modules:  # it adds a mandatory leaf
            details = details | {"netopeer-notifications:session-type": "standard"}
        self.stream.notify(f"netconf-session-{event}", client.identity | details)
