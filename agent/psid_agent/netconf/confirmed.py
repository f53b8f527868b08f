"""commit and cancel-commit, with the confirmed commit of RFC 6241 section 8.4."""

import logging
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from psid_agent.datastore.candidate import Candidate
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.nacm import Rights
from psid_agent.datastore.redaction import redacting
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.trees import Format
from psid_agent.errors import PsidError
from psid_agent.instance import write_private
from psid_agent.model.reader import Json
from psid_agent.netconf.client import Client
from psid_agent.netconf.messages import protocol_error
from psid_agent.netconf.stream import Stream

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class Terms(NamedTuple):
    """The `confirm-timeout` and `persist` of a confirmed commit."""

    seconds: int
    persist: str | None


@dataclass(frozen=True)
class _Pending:
    session_id: int
    user: str
    persist: str | None
    timer: threading.Timer


def roll_back(session: Session, backup: Path) -> None:
    """Restore running from the backup of a confirmed commit, if there is one."""
    if backup.exists():
        with session.unrestricted():
            session.replace(Datastore.RUNNING, backup.read_bytes(), Format.JSON)
        backup.unlink()
        log.warning("rolled back a commit that was not confirmed")


def _require_no_foreign_lock(session: Session, datastore: Datastore) -> None:
    holder = session.lock_holder(datastore)
    if holder and holder[0] != session.id:
        raise protocol_error("in-use", f"{datastore} is locked by session {holder[0]}")


class ConfirmedCommit:
    """The backup is a file, so that an agent that dies meanwhile rolls back when it starts again."""

    def __init__(
        self,
        connection: Connection,
        backup: Path,
        candidate: Candidate,
        clients: Mapping[int, Client],
        stream: Stream,
    ) -> None:
        self._connection = connection
        self._backup = backup
        self._candidate = candidate
        self._clients = clients
        self._stream = stream
        self._lock = threading.RLock()
        self._pending: _Pending | None = None

    @property
    def owner(self) -> int | None:
        """The session that a pending commit belongs to, or 0 if that has ended."""
        pending = self._pending
        return pending.session_id if pending else None

    def commit(self, client: Client, persist_id: str | None, terms: Terms | None) -> None:
        """With `terms`, the commit is rolled back unless a later one confirms it."""
        session = client.session
        with self._candidate.mutex, self._lock:
            _require_no_foreign_lock(session, Datastore.CANDIDATE)
            self._require_entitled(client, persist_id)
            first = terms is not None and self._pending is None
            if first:
                with session.unrestricted():
                    write_private(self._backup, session.get(Datastore.RUNNING, "/*", Format.JSON))
            try:
                self._commit_candidate(session)
            except PsidError:
                if first:
                    self._backup.unlink()
                raise
            if terms:
                self._arm(client, terms, "start" if first else "extend")
            elif self._pending:
                self._backup.unlink()
                self._end("complete", client)

    def cancel(self, client: Client, persist_id: str | None) -> None:
        with self._lock:
            if self._pending is None:
                raise protocol_error("operation-failed", "no confirmed commit is under way")
            self._require_entitled(client, persist_id)
            roll_back(client.session, self._backup)
            self._end("cancel", client)

    def session_ended(self, session_id: int) -> None:
        """Call once the session's locks are gone."""
        with self._lock:
            pending = self._pending
            if pending and pending.session_id == session_id:
                if pending.persist is None:
                    self._expire(pending.timer, "cancel")
                else:
                    self._pending = replace(pending, session_id=0)

    def close(self) -> None:
        """A persistent commit cannot outlast the agent (RFC 6241, 8.4.1)."""
        with self._lock:
            if self._pending:
                self._expire(self._pending.timer, "cancel")
            if self._pending:
                self._pending.timer.cancel()

    def _commit_candidate(self, session: Session) -> None:
        """Whoever confirms or extends a commit, and has not edited since, means only that commit."""
        if self._pending and session.id not in self._candidate.authors:
            _require_no_foreign_lock(session, Datastore.RUNNING)
        else:
            with self._candidate.resetting(), redacting(session, Rights(session)):
                session.copy(Datastore.CANDIDATE, Datastore.RUNNING)

    def _require_entitled(self, client: Client, given: str | None) -> None:
        pending = self._pending
        if given is not None and (pending is None or pending.persist != given):
            raise protocol_error(
                "invalid-value", "no confirmed commit with this persist-id is under way"
            )
        if pending and given is None:
            if pending.persist is not None:
                raise protocol_error(
                    "in-use", "a confirmed commit is under way; give its persist-id"
                )
            if pending.session_id != client.id:
                raise protocol_error(
                    "in-use", f"session {pending.session_id} has a confirmed commit under way"
                )

    def _arm(self, client: Client, terms: Terms, event: str) -> None:
        if self._pending:
            self._pending.timer.cancel()
        self._candidate.awaits_confirmation = True
        self._pending = _Pending(client.id, client.user, terms.persist, self._timer(terms.seconds))
        self._notify(event, {**client.identity, "timeout": terms.seconds})

    def _timer(self, seconds: float) -> threading.Timer:
        timer = threading.Timer(seconds, lambda: self._expire(timer, "timeout"))
        timer.daemon = True
        timer.start()
        return timer

    def _expire(self, timer: threading.Timer, event: str) -> None:
        def restore(session: Session) -> None:
            with self._lock:
                if self._pending and self._pending.timer is timer:
                    roll_back(session, self._backup)
                    self._end(event, None)

        try:
            with self._connection.session() as session:
                # While running is locked, only the session that holds the lock can write to it.
                holder = session.lock_holder(Datastore.RUNNING)
                client = self._clients.get(holder[0]) if holder else None
                if not (client and event == "timeout" and client.borrow(restore)):
                    restore(session)
        except PsidError as error:
            log.error("cannot roll back a confirmed commit yet: %s", error)
            with self._lock:
                if (pending := self._pending) and pending.timer is timer:
                    self._pending = replace(pending, timer=self._timer(_RETRY_SECONDS))

    def _end(self, event: str, client: Client | None) -> None:
        pending, self._pending = self._pending, None
        assert pending is not None
        pending.timer.cancel()
        self._candidate.awaits_confirmation = False
        identity = {"username": pending.user, "session-id": pending.session_id}
        if client:
            identity = client.identity
        self._notify(event, {} if event == "timeout" else identity)

    def _notify(self, event: str, details: Json) -> None:
        self._stream.notify("netconf-confirmed-commit", {"confirm-event": event, **details})
