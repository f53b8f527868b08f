"""The RPCs of the YANG module."""

import logging

from psid_agent.dataplane.node import Node
from psid_agent.dataplane.worker import Worker
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Session
from psid_agent.datastore.subscription import Subscription
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)


class Rpcs:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def serve(self, subscription: Subscription) -> None:
        subscription.on_rpc("clear-counters", self._clear_counters)

    def _clear_counters(self, scope: Json, session: Session) -> None:
        self._worker.call(lambda node: _clear(node, scope))
        log.info("cleared counters (%s) for %s", scope or "all", session.originator)


def _clear(node: Node, scope: Json) -> None:
    tables = node.forwarding
    if "psid" in scope:
        psid = Address.parse(scope["psid"])
        if tables.psids.get(psid) is None:
            raise Rejected(Fault("invalid-value", f"there is no PSID {psid} in the table"))
        tables.psids.clear([psid])
    elif "policy" in scope:
        policy = node.settled.policies.get(scope["policy"]) if node.settled else None
        if policy is None:
            raise Rejected(Fault("invalid-value", f"there is no policy {scope['policy']!r}"))
        tables.lists.clear([each.counters for each in policy.all_lists()])
    else:
        for table in (tables.psids, tables.lists, tables.reasons):
            table.clear()
