"""The operations on locks and sessions."""

from contextlib import AbstractContextManager

from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Datastore
from psid_agent.netconf.messages import OK, protocol_error
from psid_agent.netconf.request import Request

# Tells `psid confirm` that it is safe to go on: this endpoint confirms without those changes.
UNCOMMITTED_CHANGES = "uncommitted-changes"


def lock(request: Request) -> bytes:
    datastore = request.datastore("target")
    with _exclusive(request, datastore):
        owner = request.server.confirmed.owner
        if datastore is Datastore.RUNNING and owner not in (None, request.client.id):
            raise _denied("a confirmed commit is under way", owner)
        try:
            request.session.lock(datastore)
        except Rejected as error:
            if holder := request.session.lock_holder(datastore):
                raise _denied(f"{datastore} is locked by session {holder[0]}", holder[0]) from None
            if datastore is Datastore.CANDIDATE and "already been modified" in str(error):
                message = "candidate has changes that are neither committed nor discarded"
                raise _denied(message, 0, UNCOMMITTED_CHANGES) from None
            raise _denied(str(error), 0) from None
    return OK


def unlock(request: Request) -> bytes:
    datastore = request.datastore("target")
    with _exclusive(request, datastore):
        holder = request.session.lock_holder(datastore)
        if holder is None:
            raise protocol_error("operation-failed", f"{datastore} is not locked")
        if holder[0] != request.client.id:
            raise _denied(f"{datastore} is locked by session {holder[0]}", holder[0])
        request.session.unlock(datastore)
    return OK


def close_session(request: Request) -> bytes:
    request.client.end("closed")
    return OK


def kill_session(request: Request) -> bytes:
    victim = request.server.clients.get(int(request.text("session-id")))
    if victim is request.client:
        raise protocol_error("invalid-value", "a session cannot kill itself; use close-session")
    if victim is None:
        raise protocol_error("invalid-value", f"there is no session {request.text('session-id')}")
    victim.kill(by=request.client)
    return OK


def _exclusive(request: Request, datastore: Datastore) -> AbstractContextManager[object]:
    """Keeps commits and allocations out. A candidate that is locked or unlocked has no changes."""
    candidate = request.server.commits.candidate
    return candidate.resetting() if datastore is Datastore.CANDIDATE else candidate.mutex


def _denied(message: str, holder: int | None, app_tag: str | None = None) -> Rejected:
    info = {"session-id": str(holder or 0)}
    return Rejected(Fault("lock-denied", message, None, app_tag, "protocol", info))
