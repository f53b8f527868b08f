"""What the agent knows of the shared candidate datastore, beyond what sysrepo does."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Datastore, Session


class Candidate:
    """Hold `mutex` to write to any datastore, or to lock one."""

    def __init__(self) -> None:
        self.mutex = threading.RLock()
        self.authors: set[int] = set()  # the sessions that wrote to it since it mirrored running
        self.awaits_confirmation = False

    @contextmanager
    def writing(self, session: Session) -> Iterator[None]:
        with self.mutex:
            yield
            self.authors.add(session.id)

    @contextmanager
    def resetting(self) -> Iterator[None]:
        """For what leaves it mirroring running."""
        with self.mutex:
            yield
            self.authors.clear()

    @contextmanager
    def mirroring_running(self, session: Session) -> Iterator[None]:
        """A change to running within the block is not lost to a later commit or rollback."""
        with self.mutex:
            if self.awaits_confirmation:
                raise _in_use("a confirmed commit is under way, and its rollback would undo this")
            holder = session.lock_holder(Datastore.CANDIDATE)
            if holder and holder[0] == session.id:
                if session.id in self.authors:
                    raise _in_use(_MODIFIED)
                yield
                return
            _lock(session)  # sysrepo grants it only while candidate is unmodified
            try:
                yield
            finally:
                session.unlock(Datastore.CANDIDATE)


_MODIFIED = "candidate has changes, and their commit would undo this; commit or discard them first"


def _lock(session: Session) -> None:
    try:
        session.lock(Datastore.CANDIDATE)
    except Rejected:
        if holder := session.lock_holder(Datastore.CANDIDATE):
            message = f"candidate is locked by session {holder[0]}, whose commit could undo this"
            raise _in_use(message) from None
        raise _in_use(_MODIFIED) from None


def _in_use(message: str) -> Rejected:
    return Rejected(Fault("in-use", message))
