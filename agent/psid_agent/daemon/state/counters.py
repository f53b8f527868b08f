"""The PSID tables and the drop counters, alike for SRv6 and SR-MPLS."""

from collections.abc import Iterable

from psid_agent.daemon.state import clock, present, select
from psid_agent.daemon.state.clock import date_and_time
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.counters import Counters
from psid_agent.dataplane.kernel import clock as tai
from psid_agent.dataplane.node import Node
from psid_agent.model import outline
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

_REASONS = layout.enumerators("reason")


def traffic(counters: Counters, boot: int) -> Json:
    members = {
        "packets": str(counters.packets),
        "octets": str(counters.octets),
        "discontinuity-time": date_and_time(counters.since),
    }
    if counters.last_seen:
        members["last-seen"] = date_and_time(boot + counters.last_seen)
    return members


def psids(node: Node, plane: str, key: str | None) -> list[Json]:
    if (plan := node.settled) is None:
        return []
    table, boot = node.maps.psids[plane], clock.boot_time()
    read = table.all().get if key is None else table.get
    config = plan.config
    if plane == "mpls":
        keyed: Iterable[tuple[str | int, bytes]] = (
            (label, layout.u32(label)) for label in select(config.mpls.psid, key, int)
        )
    else:
        keyed = ((str(psid), psid) for psid in select(config.srv6.psid, key, Address.parse))
    entries: list[Json] = [
        {"id": psid, "counters": traffic(found, boot)} for psid, at in keyed if (found := read(at))
    ]
    if marking_periods := plan.memberships.periods:
        for entry in entries:
            psid = entry["id"] if plane == "mpls" else Address.parse(entry["id"])
            if psid in marking_periods and (listed := config.psid(psid)):
                entry["period"] = periods(node, marking_periods[psid], listed.marking_period)
    return entries


def periods(node: Node, key: int | None, milliseconds: int | None) -> list[Json]:
    if not (key and milliseconds):
        return []
    return [
        present(
            {
                "number": str(each.number),
                "complete": each.is_complete,
                "packets": str(each.packets),
                "octets": str(each.octets),
                "mean-time": None if each.mean_time is None else str(each.mean_time),
            }
        )
        for each in node.maps.marking_periods.closed(key, milliseconds, tai.now())
    ]


def reasons(node: Node, plane: str, _: str | None) -> Json:
    found = node.maps.reasons[plane].all()
    leaves = outline.top().children[plane].children["counters"].children
    counts = {
        name: str(found[layout.u32(slot)].packets)
        for name, slot in _REASONS.items()
        if name in leaves
    }
    return counts | {"discontinuity-time": date_and_time(found[layout.u32(0)].since)}


def unknown_labels(node: Node) -> list[Json]:
    boot = clock.boot_time()
    return [
        {"label": label, "packets": str(packets), "last-seen": date_and_time(boot + last_seen)}
        for last_seen, label, _, packets in node.maps.unknown_labels.latest()
    ]


def echo_requests(node: Node, _: str | None) -> Json:
    slot = layout.u32(_REASONS["echo-requests"])
    return {"echo-requests": str(sum(t.all()[slot].packets for t in node.maps.reasons.values()))}
