"""The NETCONF event stream (RFC 5277). A notification is built only if a subscriber may want it."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from psid_agent.datastore import access, changes, scope
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.modules import Module
from psid_agent.datastore.reads import Reads
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.subscription import Event, Subscription, printed_diff
from psid_agent.errors import PsidError
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)

# The events of this module are made here. Once it has a subscriber for any of them, sysrepo lists
# every node of each commit in a notification, on the committer's time and whoever may read them.
_BASE = "ietf-netconf-notifications"
_CONFIG_CHANGE = "netconf-config-change"


@dataclass(frozen=True, eq=False)
class Subscriber:
    user: str
    branches: Sequence[scope.Branch]  # of its filter
    receive: Callable[[bytes, float], None]  # the XML and the Unix time; it must not wait

    def may_want(self, module: str, name: str | None = None) -> bool:
        return any(
            each.module is None
            or (each.module == module and (not name or not each.steps or each.steps[0][0] == name))
            for each in self.branches
        )


class Stream:
    def __init__(self, connection: Connection, reads: Reads) -> None:
        self._connection, self._reads, self._loop = connection, reads, asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._subscribers: tuple[Subscriber, ...] = ()
        self._feeds: dict[str, Subscription] = {}
        self._sender = ThreadPoolExecutor(1, "stream")

    def add(self, subscriber: Subscriber, modules: Mapping[str, Module]) -> None:
        with self._lock:
            for name in modules:
                has_events = modules[name].has_notifications and _needs(subscriber, name)
                if has_events and name not in self._feeds:
                    self._feeds[name] = self._open(name, modules)
            self._subscribers += (subscriber,)

    def remove(self, subscriber: Subscriber) -> None:
        with self._lock:
            self._subscribers = tuple(each for each in self._subscribers if each is not subscriber)
            for name in list(self._feeds):
                if not any(_needs(each, name) for each in self._subscribers):
                    self._feeds.pop(name).close()

    def notify(self, name: str, members: Json) -> None:
        """Send one of the notifications of RFC 6470, also to sysrepo's other subscribers."""
        notification = {f"{_BASE}:{name}": members}
        self._publish(name, lambda _: notification)
        try:
            with self._connection.session() as session:
                session.notify(notification)
        except PsidError as error:
            log.warning("cannot send %s: %s", name, error)

    def close(self) -> None:
        self._sender.shutdown()

    def _open(self, module: str, modules: Mapping[str, Module]) -> Subscription:
        feed = Subscription(self._connection)
        try:
            if module != _BASE:
                feed.on_notification(module, partial(self._relay, module))
                return feed
            for name in (name for name, each in modules.items() if each.has_configuration):
                for datastore in (Datastore.RUNNING, Datastore.STARTUP):
                    feed.on_change(datastore, partial(self._changed, datastore), name, watch=True)
        except PsidError:
            feed.close()
            raise
        return feed

    def _relay(self, module: str, name: str, xml: bytes, when: float) -> None:
        for session, subscribers in self._by_user(self._audience(module, name)):
            _deliver(session, subscribers, xml, when)

    def _changed(self, datastore: Datastore, _: Event, change: Session) -> None:
        diff, originator = printed_diff(change), changes.changed_by(change)

        def build(session: Session) -> Json | None:
            members = {"changed-by": originator, "datastore": str(datastore)}
            asked = self._reads.edits(session.user or "", diff)
            edits = asyncio.run_coroutine_threadsafe(asked, self._loop).result()
            return {f"{_BASE}:{_CONFIG_CHANGE}": members | {"edit": edits}} if edits else None

        self._publish(_CONFIG_CHANGE, build)

    def _publish(self, name: str, build: Callable[[Session], Json | None]) -> None:
        """`build` makes the notification for one user, later, so that no commit waits for it."""
        audience, when = self._audience(_BASE, name), time.time()

        def send() -> None:
            for session, subscribers in self._by_user(audience):
                try:
                    if built := build(session):
                        _deliver(session, subscribers, changes.as_xml(session, built), when)
                except Exception as error:
                    is_bug = not isinstance(error, PsidError)
                    log.error(
                        "cannot send %s to %r: %s", name, session.user, error, exc_info=is_bug
                    )

        if audience:
            self._sender.submit(send)

    def _audience(self, module: str, name: str) -> list[Subscriber]:
        return [each for each in self._subscribers if each.may_want(module, name)]

    def _by_user(self, audience: list[Subscriber]) -> Iterator[tuple[Session, list[Subscriber]]]:
        for user in {each.user for each in audience}:
            with self._connection.session(user) as session:
                yield session, [each for each in audience if each.user == user]


def _needs(subscriber: Subscriber, module: str) -> bool:
    return subscriber.may_want(module, _CONFIG_CHANGE if module == _BASE else None)


def _deliver(session: Session, subscribers: list[Subscriber], xml: bytes, when: float) -> None:
    if access.may_receive(session, xml):
        for each in subscribers:
            each.receive(xml, when)
