"""The RPCs of the YANG module."""

import logging

from psid_agent.commits import Commits
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.worker import Worker
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.subscription import Subscription
from psid_agent.model import ROOT, allocation
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, Pool
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)

_ALLOCATION_ATTEMPTS = 10


class Rpcs:
    """They run one at a time, on one thread, so two callers never get the same PSID."""

    def __init__(self, connection: Connection, commits: Commits, worker: Worker) -> None:
        self._connection = connection
        self._commits = commits
        self._worker = worker

    def serve(self, subscription: Subscription) -> None:
        subscription.on_rpc("clear-counters", self._clear_counters)
        subscription.on_rpc("allocate-psid", self._allocate_psid)

    def _allocate_psid(self, request: Json, event: Session) -> Json:
        with self._connection.session(event.caller) as session:
            for _ in range(_ALLOCATION_ATTEMPTS):
                config = self._commits.running
                assert config is not None
                plane, psid = _next_free(config, request)
                entry = {"id": psid, **request, "@": {"ietf-netconf:operation": "create"}}
                try:
                    session.merge(Datastore.RUNNING, {ROOT: {plane: {"psid": [entry]}}})
                except Rejected as error:
                    if error.faults[0].tag != "data-exists":  # or an edit has just taken it
                        raise
                else:
                    return {"psid": psid}
        raise Rejected(Fault("in-use", "other edits keep taking the next free PSID; try again"))

    def _clear_counters(self, scope: Json, session: Session) -> None:
        self._worker.call(lambda node: _clear(node, scope))
        log.info("cleared counters (%s) for %s", scope or "all", session.originator)


def _next_free(config: Config, request: Json) -> tuple[str, str | int]:
    if "pool" in request:
        return "mpls", allocation.from_pool(config, Pool(request["pool"]))
    return "srv6", str(allocation.under_locator(config, request["locator"]))


def _clear(node: Node, scope: Json) -> None:
    tables = node.forwarding
    if "psid" in scope:
        psid = scope["psid"]
        table, key = tables.psid_entry(psid if isinstance(psid, int) else Address.parse(psid))
        if table.get(key) is None:
            raise Rejected(Fault("invalid-value", f"there is no PSID {psid} in the table"))
        table.clear([key])
    elif "policy" in scope:
        policy = node.settled.policies.get(scope["policy"]) if node.settled else None
        if policy is None:
            raise Rejected(Fault("invalid-value", f"there is no policy {scope['policy']!r}"))
        tables.lists.clear([each.counters for each in policy.all_lists()])
    else:
        for table in (*tables.psids.values(), *tables.reasons.values(), tables.lists):
            table.clear()
        node.sightings.clear()
