"""Turns what changes in the dataplane into the module's notifications."""

import logging
from concurrent.futures import ThreadPoolExecutor

from psid_agent.daemon.state import clock, present, protection, srv6, stamp
from psid_agent.dataplane.events import Switch
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.headend import Faults
from psid_agent.datastore.connection import Connection
from psid_agent.errors import PsidError
from psid_agent.model import MODULE
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)


class Notifications:
    def __init__(self, connection: Connection) -> None:
        self._session = connection.session()
        self._sender = ThreadPoolExecutor(1, "notify")  # the dataplane never waits for a subscriber
        self._faults: Faults = {}

    def look(self, node: Node) -> None:
        """Call on the dataplane's thread, after anything that may have changed it."""
        events, node.events = node.events, []
        for each in events:
            if isinstance(each, Switch):
                self._switched(each)
            else:
                for members in stamp.events(each):
                    self.send("stamp-event", members)
        self._moved_policies(node)
        if unknown_psids := node.maps.unknown_psids.unreported():
            boot = clock.boot_time()
            self.send(
                "unknown-psids", {"psid": [srv6.unknown_psid(each, boot) for each in unknown_psids]}
            )

    def send(self, name: str, members: Json) -> None:
        self._sender.submit(self._deliver, name, present(members))

    def close(self) -> None:
        self._sender.shutdown()
        self._session.stop()

    def _switched(self, switch: Switch) -> None:
        log.warning("protection group %r moved from %s to %s: %s", *switch)
        self.send("protection-switched", protection.switched(switch))

    def _moved_policies(self, node: Node) -> None:
        before, self._faults = self._faults, node.faults
        if before is node.faults or node.settled is None:
            return
        for name, policy in node.settled.policies.items():
            old, new = policy.active(before)[0], policy.active(node.faults)[0]
            if old != new:
                paths = ("no valid path" if each is None else repr(each) for each in (old, new))
                log.warning("policy %r moved from %s to %s", name, *paths)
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
