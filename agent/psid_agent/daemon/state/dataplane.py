"""The state of path-segment-dataplane."""

import heapq
from collections.abc import Callable

from psid_agent.daemon.state import clock, present
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.snapshot import Hook, Links, Place
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import interfaces, ports, tenant_routes, tenants
from psid_agent.dataplane.reconciler import Status
from psid_agent.model.config import Backend, Config, Dataplane
from psid_agent.model.reader import Json

_OBJECTS_SHOWN = 64
_SLOW_PATH = layout.u32(layout.constants.REASON_SLOW_PATH_PACKETS)


def container(
    node: Node,
    error: Callable[[], str | None],
    color_error: Callable[[], str | None],
    _: str | None,
) -> Json:
    members: Json = {"error": error(), "reconciliation": _reconciliation(node)}
    counts = (table.get(_SLOW_PATH) for table in node.maps.reasons.values())
    members["slow-path-packets"] = str(sum(each.packets for each in counts if each))
    if plan := node.settled:
        dataplane, owners = plan.config.dataplane, _active_tenants(plan.config, node.snapshot.links)
        members["interface"] = [
            present({"name": n, "active-tenant": owners.get(n), **_attachment(node, dataplane, n)})
            for n in dataplane.interface
        ]
        if tenant_routes.learning(plan.config.tenant):
            members["learning"] = present(
                {
                    "routes": node.tenant_routes.learned_count,
                    "routes-over-limit": node.tenant_routes.over_limit,
                    "color-error": color_error(),
                }
            )
    return present(members)


def _active_tenants(config: Config, links: Links) -> dict[str, str | None]:
    names = {tenant.table: tenant.name for tenant in config.tenant.values()}
    tables = tenants.of_devices(config.tenant, ports.served(config.dataplane, links), links)
    return {
        name: names.get(tables.get(device.index, 0))
        for name in config.dataplane.interface
        for device in ports.governed_by(config.dataplane, links, name)[:1]
    }


def _attachment(node: Node, dataplane: Dataplane, name: str) -> Json:
    links, attached = node.snapshot.links, node.snapshot.attached
    if not (devices := ports.governed_by(dataplane, links, name)):
        return {"attachment": "absent"}
    served = ports.served(dataplane, links)
    members: Json = (
        {} if devices == [links.named(name)] else {"served-on": [d.name for d in devices]}
    )
    for device in devices:
        for hook in (served[device.index].hook, Hook.TC_EGRESS):
            if error := node.reconciler.status("attachments", Place(device.index, hook)).error:
                return members | {"attachment": "failed", "error": error}
    port = served[devices[0].index]
    if (
        mode := attached.get(Place(port.device.index, interfaces.hook_in_charge(port, attached)))
    ) is None:
        return members | {"attachment": "failed", "error": "the program is about to be attached"}
    is_direct = dataplane.backend is Backend.KERNEL or interfaces.takes_xdp(port, attached)
    return members | {"attachment": mode, "transmit": "direct" if is_direct else "slow-path"}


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
