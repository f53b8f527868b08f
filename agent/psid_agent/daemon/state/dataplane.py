"""The state of path-segment-dataplane."""

import heapq
from collections.abc import Callable

from psid_agent.daemon.state import clock, present
from psid_agent.dataplane.kernel.snapshot import Hook, Place
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import interfaces
from psid_agent.dataplane.reconciler import Status
from psid_agent.model.config import Backend
from psid_agent.model.reader import Json

_OBJECTS_SHOWN = 64


def container(node: Node, error: Callable[[], str | None], _: str | None) -> Json:
    members: Json = {"error": error(), "reconciliation": _reconciliation(node)}
    if plan := node.settled:
        dataplane = plan.config.dataplane
        members["interface"] = [
            {"name": name, **_attachment(node, name, dataplane.backend)}
            for name in dataplane.interface
        ]
    return present(members)


def _attachment(node: Node, name: str, backend: Backend) -> Json:
    snapshot = node.snapshot
    if (device := snapshot.links.named(name)) is None:
        return {"attachment": "absent"}
    for hook in (interfaces.HOOKS[backend], Hook.TC_EGRESS):
        if error := node.reconciler.status("attachments", Place(device.index, hook)).error:
            return {"attachment": "failed", "error": error}
    hook = interfaces.hook_in_charge(device, backend, snapshot.attached)
    if (mode := snapshot.attached.get(Place(device.index, hook))) is None:
        return {"attachment": "failed", "error": "the program is about to be attached"}
    is_direct = hook is Hook.TC or interfaces.takes_xdp(device, snapshot.attached)
    return {"attachment": mode, "transmit": "direct" if is_direct else "slow-path"}


def _reconciliation(node: Node) -> Json:
    def urgency(status: Status) -> tuple[bool, bool, float]:
        return bool(status.error), status.is_contested, status.tried_at

    shown = heapq.nlargest(
        _OBJECTS_SHOWN, node.reconciler.statuses(), lambda each: urgency(each[2])
    )
    objects = {
        kind.describe(key): {
            "kind": kind.name,
            "status": "failed"
            if status.error
            else "contested"
            if status.is_contested
            else "repaired",
            "error": status.error,
            "repairs": str(status.repairs),
            "last-attempt": clock.date_and_time(clock.boot_time() + int(status.tried_at * 1e9)),
        }
        for kind, key, status in shown
    }
    listed = [present({"name": name, **members}) for name, members in objects.items()]
    return present({"repairs": str(node.reconciler.repairs), "object": listed})
