"""allocate-psid: puts the next free PSID into running, where it stays until it is deleted."""

from collections.abc import Callable

from psid_agent.datastore.candidate import Candidate
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.nacm import Rights
from psid_agent.datastore.redaction import redacting
from psid_agent.datastore.session import Datastore, Session
from psid_agent.model import ROOT, allocation
from psid_agent.model.config import Config, Pool
from psid_agent.model.reader import Json

_ATTEMPTS = 10


class Allocator:
    """Calls run one at a time, so two callers never get the same PSID."""

    def __init__(self, candidate: Candidate, running: Callable[[], Config | None]) -> None:
        self._candidate = candidate
        self._running = running

    def allocate(self, session: Session, request: Json) -> str | int:
        """With the rights and the locks of `session`. `request` is the RPC's input."""
        with self._candidate.mirroring_running(session), redacting(session, Rights(session)):
            for _ in range(_ATTEMPTS):
                config = self._running()
                assert config is not None
                plane, psid = _next_free(config, request)
                entry = {"id": psid, **request, "@": {"ietf-netconf:operation": "create"}}
                try:
                    session.merge(Datastore.RUNNING, {ROOT: {plane: {"psid": [entry]}}})
                except Rejected as error:
                    if error.faults[0].tag != "data-exists":  # or an edit has just taken it
                        raise
                else:
                    return psid
        raise Rejected(Fault("in-use", "other edits keep taking the next free PSID; try again"))


def _next_free(config: Config, request: Json) -> tuple[str, str | int]:
    if "pool" in request:
        return "mpls", allocation.from_pool(config, Pool(request["pool"]))
    return "srv6", str(allocation.under_locator(config, request["locator"]))
