"""Turns what changes in the dataplane into the module's notifications."""

import logging
from concurrent.futures import ThreadPoolExecutor

from psid_agent.daemon.state import clock, present, protection, srv6, stamp
from psid_agent.dataplane.ebpf.unknown_psids import UnknownPsid
from psid_agent.dataplane.events import AlarmChange, Switch
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.headend import CompiledPolicy, Faults
from psid_agent.datastore.connection import Connection
from psid_agent.errors import PsidError
from psid_agent.model import MODULE
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)

_UNREACHABLE = "first-hop-unreachable"
_MOST_LOGGED_PSIDS = 1024
_CAUSES = {
    "up": "is up: its probes come back",
    "down": "is down: its probes do not come back",
    "delay-exceeded": "is slow: its probes exceed the delay-threshold",
    "delay-cleared": "is within its delay-threshold again",
    "loss-exceeded": "is lossy: its probes reach the loss-threshold",
    "loss-cleared": "is below its loss-threshold again",
}


class Notifications:
    def __init__(self, connection: Connection) -> None:
        self._session = connection.session()
        self._sender = ThreadPoolExecutor(1, "notify")  # the dataplane never waits for a subscriber
        self._faults: Faults = {}
        self._logged_psids: set[Address | int] = set()

    def look(self, node: Node) -> None:
        """Call on the dataplane's thread, after anything that may have changed it."""
        events, node.events = node.events, []
        for each in events:
            if isinstance(each, Switch):
                self._switched(each)
            else:
                self._alarms_changed(each)
        self._moved_policies(node)
        if unknown_psids := node.maps.unknown_psids.unreported():
            for seen in filter(self._is_new, unknown_psids):
                log.warning("%s sends the PSID %s, which this node lacks", seen.source, seen.psid)
            boot = clock.boot_time()
            self.send(
                "unknown-psids", {"psid": [srv6.unknown_psid(each, boot) for each in unknown_psids]}
            )
        for seen in filter(self._is_new, node.maps.unknown_labels.unreported()):
            log.warning("packets come with the label or PSID %s, which this node lacks", seen.psid)

    def send(self, name: str, members: Json) -> None:
        self._sender.submit(self._deliver, name, present(members))

    def close(self) -> None:
        self._sender.shutdown()
        self._session.stop()

    def _is_new(self, seen: UnknownPsid) -> bool:
        if seen.psid in self._logged_psids or len(self._logged_psids) >= _MOST_LOGGED_PSIDS:
            return False
        self._logged_psids.add(seen.psid)
        return True

    def _alarms_changed(self, change: AlarmChange) -> None:
        session, name = change.session, "/".join(change.session.probe.names)
        before, fault = (stamp.fault(session, each) for each in (change.before, change.after))
        for members in stamp.events(change):
            event = members["event"]
            words = (
                f"is down: {fault}"
                if event == "down" and stamp.is_fatal(session, change.after)
                else _CAUSES[event]
            )
            is_good = event == "up" or event.endswith("cleared")
            log.log(logging.INFO if is_good else logging.WARNING, "list %r %s", name, words)
            self.send("stamp-event", members)
        # A fault that loses traffic is logged when the list goes down, unless it is down already.
        is_news = stamp.status(change.before) == "down" or not stamp.is_fatal(session, change.after)
        if fault and fault != before and is_news:
            log.warning("list %r has a fault: %s", name, fault)
        elif before and not fault and not stamp.is_fatal(session, change.before):
            log.info("list %r passes the check of the egress again", name)

    def _switched(self, switch: Switch) -> None:
        log.warning("protection group %r moved from %s to %s: %s", *switch)
        self.send("protection-switched", protection.switched(switch))

    def _moved_policies(self, node: Node) -> None:
        before, self._faults = self._faults, node.faults
        if before is node.faults or node.settled is None:
            return
        for name, policy in node.settled.policies.items():
            for path, lists in policy.lists.items():
                for each in lists:
                    was, now = (f.get(each.counters) == _UNREACHABLE for f in (before, node.faults))
                    if was != now:
                        words = "is invalid: there is no way out" if now else "has a way out again"
                        place = f"{name}/{path}/{each.config.name}"
                        log.warning("list %r %s for its first segment", place, words)
            old, new = policy.active(before)[0], policy.active(node.faults)[0]
            if old != new:
                paths = ("no valid path" if each is None else repr(each) for each in (old, new))
                cause = _why_moved(policy, old, new, node.faults)
                log.warning("policy %r moved from %s to %s: %s", name, *paths, cause)
                members = {
                    "policy": name,
                    "active-candidate-path": new,
                    "previous-candidate-path": old,
                }
                self.send("active-path-changed", members)

    def _deliver(self, name: str, members: Json) -> None:
        try:
            self._session.notify({f"{MODULE}:{name}": members})
        except PsidError as error:
            log.error("cannot send the notification %s: %s", name, error)


def _why_moved(policy: CompiledPolicy, old: str | None, new: str | None, faults: Faults) -> str:
    found = [faults.get(each.counters) for each in policy.lists[old]] if old else []
    if found and all(found):
        return f"{old!r} has no valid list ({', '.join(sorted(set(map(str, found))))})"
    return f"{new!r} is valid again"
