"""The RPCs of the YANG module."""

import logging

from psid_agent.daemon.commits import Commits
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.selectors import CAUSE_NAMES
from psid_agent.dataplane.events import Switch
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import memberships
from psid_agent.dataplane.worker import Worker
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Session
from psid_agent.datastore.subscription import Subscription
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)


class Rpcs:
    def __init__(self, connection: Connection, commits: Commits, worker: Worker) -> None:
        self._connection = connection
        self._commits = commits
        self._worker = worker

    def serve(self, subscription: Subscription) -> None:
        subscription.on_rpc("clear-counters", self._clear_counters)
        subscription.on_rpc("allocate-psid", self._allocate_psid)
        subscription.on_rpc("switch-protection", self._switch_protection)

    def _switch_protection(self, request: Json, session: Session) -> None:
        self._worker.call(lambda node: _switch(node, request))
        log.info("switch-protection (%s) for %s", request, session.originator)

    def _allocate_psid(self, request: Json, event: Session) -> Json:
        with self._connection.session(event.caller) as session:
            return {"psid": self._commits.allocator.allocate(session, request)}

    def _clear_counters(self, scope: Json, session: Session) -> None:
        self._worker.call(lambda node: _clear(node, scope))
        log.info("cleared counters (%s) for %s", scope or "all", session.originator)


def _psid(value: str | int) -> Address | int:
    return value if isinstance(value, int) else Address.parse(value)


def _switch(node: Node, request: Json) -> None:
    name, selectors = request["group"], node.maps.selectors
    group = node.settled.config.protection_group.get(name) if node.settled else None
    if group is None:
        raise Rejected(Fault("invalid-value", f"there is no protection group {name!r}"))
    key = memberships.selector_key(group)
    now = selectors.get(key)
    held = CAUSE_NAMES[now.cause]
    if "force" in request:
        if (psid := _psid(request["force"])) not in group.members:
            raise Rejected(Fault("invalid-value", f"{psid} is no member of the group {name!r}"))
        if held == "lockout":
            raise Rejected(Fault("in-use", f"the group {name!r} is locked out; clear that first"))
        member, reason = group.members.index(psid), "forced"
    elif "lockout" in request:
        member, reason = 0, "lockout"
    elif held in ("forced", "lockout"):
        member, reason = now.active, "cleared"
    else:
        return
    selectors.command(key, member, reason)
    if member != now.active:
        node.events.append(Switch(name, group.members[now.active], group.members[member], reason))


def _clear(node: Node, scope: Json) -> None:
    tables, plan = node.maps, node.settled
    if plan is None:
        raise Rejected(Fault("operation-failed", "no configuration is in force"))
    if "psid" in scope:
        psid = _psid(scope["psid"])
        table, key = tables.psid_entry(psid)
        if table.get(key) is None:
            raise Rejected(Fault("invalid-value", f"there is no PSID {psid} in the table"))
        table.reset([key])
        if periods := plan.memberships.periods.get(psid):
            tables.marking_periods.reset([layout.u64(periods)])
    elif "policy" in scope:
        policy = plan.policies.get(scope["policy"])
        if policy is None:
            raise Rejected(Fault("invalid-value", f"there is no policy {scope['policy']!r}"))
        tables.lists.reset([each.counters for each in policy.all_lists()])
        tables.marking_periods.reset(
            [layout.u64(e.periods) for e in policy.all_lists() if e.periods]
        )
        sessions = plan.sessions.by_names.items()
        tables.sessions.clear(each.ssid for names, each in sessions if names[0] == scope["policy"])
    else:
        for table in (*tables.psids.values(), *tables.reasons.values(), tables.lists):
            table.reset()
        tables.reflections.reset()
        tables.marking_periods.reset()
        tables.selectors.clear(plan.memberships.selectors)
        tables.windows.clear(plan.memberships.lossless)
        tables.sessions.clear(plan.sessions.by_ssid)
        node.maps.unknown_psids.clear()
        node.maps.unknown_labels.clear()
