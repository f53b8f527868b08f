"""Keeps the dataplane equal to sysrepo's running datastore."""

import logging
import threading

from psid_agent.daemon.learning import Learning
from psid_agent.daemon.stamp.sender import Sender
from psid_agent.dataplane import support
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.worker import Worker
from psid_agent.datastore import disk, nacm
from psid_agent.datastore.allocator import Allocator
from psid_agent.datastore.candidate import Candidate
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.faults import Rejected
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.subscription import Event, diff_of
from psid_agent.errors import PsidError
from psid_agent.model import ROOT, reader, rules
from psid_agent.model.config import Config
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)

_MAX_LOGGED_WARNINGS = 20
# After this long with no word on a change, find out whether its commit is still under way.
_PATIENCE_SECONDS = 2.0


class Commits:
    """A change goes into force at sysrepo's `change` event, where it can still be refused.

    `done` then makes it final and `abort` takes it back. Neither comes if the client dies or the
    datastore cannot be written, so a change that is left pending is settled against running.
    """

    def __init__(
        self,
        connection: Connection,
        worker: Worker,
        sender: Sender,
        learning: Learning,
        max_psids: int,
        guards_nacm: bool = True,
    ) -> None:
        self._guards_nacm = guards_nacm
        self._connection = connection
        self._worker = worker
        self._sender = sender
        self._learning = learning
        self._max_psids = max_psids
        self._lock = threading.Lock()
        self._pending: Config | None = None
        self._watchdog: threading.Timer | None = None
        self.running: Config | None = None
        self.error: str | None = None  # why `running` is not in force
        self.candidate = Candidate()
        self.allocator = Allocator(
            self.candidate, lambda: self.running and learning.with_sids(self.running)
        )

    def follow_running(self, event: Event, session: Session) -> None:
        with self._lock:
            if event is Event.ENABLED:
                self._adopt(reader.read(diff_of(session)))
            elif event is Event.CHANGE:
                self._propose(session)
            elif self._pending:
                self._conclude(session, accepted=event is Event.DONE)

    def guard_startup(self, event: Event, session: Session) -> None:
        """Refuse a startup configuration that the agent could not start with."""
        if event is Event.CHANGE:
            disk.require_room(is_startup=True)  # other sysrepo clients do not look
            self.check(reader.read(session.get_json(None)))

    def check(self, config: Config) -> None:
        rules.enforce(config, max_psids=self._max_psids)

    def rehearse(self, document: Json) -> None:
        """Refuse what a commit of these modules' data would, short of trying the dataplane."""
        if self._guards_nacm and nacm.ROOT in document:
            nacm.require_a_writer(document[nacm.ROOT])
        if ROOT in document:
            config = reader.read(document)
            self.check(config)
            support.require(config)
            self._require_key_files(config)

    def close(self) -> None:
        if watchdog := self._watchdog:
            watchdog.cancel()
            watchdog.join()

    def _adopt(self, config: Config) -> None:
        """Take what running already holds. It is too late to refuse, so a failure goes into state."""
        self.running, self._pending, self.error = config, None, None
        try:
            self._apply(config, since=None)
            self._worker.call(self._settle)
        except PsidError as error:
            self.error = str(error)
            log.error("the running configuration is not in force: %s", error)

    def _propose(self, session: Session) -> None:
        if self._pending:
            self._resynchronize()
        assert self.running is not None
        disk.require_room(is_startup=False)  # other sysrepo clients do not look
        config = reader.patch(self.running, diff_of(session))
        try:
            self._apply(config, since=None if self.error else self.running)
        except PsidError as error:
            log.warning("refused a commit by %s: %s", session.originator, error)
            raise
        self._pending = config
        self._watchdog = threading.Timer(_PATIENCE_SECONDS, self._investigate, [config])
        self._watchdog.start()

    def _apply(self, config: Config, since: Config | None) -> None:
        for warning in rules.enforce(config, since, self._max_psids)[:_MAX_LOGGED_WARNINGS]:
            log.warning("%s", warning)
        self._require_key_files(config)
        with self._learning.preparing(config):
            self._worker.call(lambda node: node.apply(config))

    def _require_key_files(self, config: Config) -> None:
        if settled := self._worker.node.settled:  # at the start, a missing key keeps nothing out
            self._sender.key_files.require(config.stamp.profile, settled.config.stamp.profile)

    def _settle(self, node: Node) -> None:
        node.settle()
        self._sender.follow(node)

    def _conclude(self, session: Session, accepted: bool) -> None:
        config, self._pending = self._pending, None
        if self._watchdog:
            self._watchdog.cancel()
        if accepted:
            self.running, self.error = config, None
        self._worker.call(self._settle if accepted else Node.revert)
        log.info("%s a commit by %s", "applied" if accepted else "undid", session.originator)

    def _investigate(self, config: Config) -> None:
        with self._connection.session() as session:
            try:
                session.merge(Datastore.RUNNING, {ROOT: {}})  # waits for a commit that is under way
            except Rejected as error:
                log.debug("waiting for a commit to end: %s", error)
        with self._lock:
            if self._pending is config:
                self._resynchronize()

    def _resynchronize(self) -> None:
        log.warning("a commit ended without an outcome; reading running again")
        with self._connection.session() as session:
            self._adopt(reader.read(session.get_json(Datastore.RUNNING)))
