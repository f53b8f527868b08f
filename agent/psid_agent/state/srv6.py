"""The state of path-segment-srv6."""

from psid_agent.dataplane.forwarding import REASONS
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.sightings import Sighting
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json
from psid_agent.state import clock, counters, select


def psids(node: Node, key: str | None) -> list[Json]:
    if node.settled is None:
        return []
    table, boot = node.forwarding.psids, clock.boot_time()
    read = table.all().get if key is None else table.get
    return [
        {"id": str(psid), "counters": counters.traffic(found, boot)}
        for psid in select(node.settled.config.srv6.psid, key, Address.parse)
        if (found := read(psid))
    ]


def unknown_psids(node: Node, _: str | None) -> list[Json]:
    boot = clock.boot_time()
    return [sighting(each, boot) for each in node.sightings.latest()]


def reasons(node: Node, _: str | None) -> Json:
    return counters.reasons(node.forwarding.reasons, REASONS)


def sighting(seen: Sighting, boot: int) -> Json:
    return {
        "id": str(seen.psid),
        "source": str(seen.source),
        "packets": str(seen.packets),
        "last-seen": clock.date_and_time(boot + seen.last_seen),
    }
