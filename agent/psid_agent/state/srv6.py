"""The state of path-segment-srv6."""

from psid_agent.dataplane.node import Node
from psid_agent.dataplane.sightings import Sighting
from psid_agent.model.reader import Json
from psid_agent.state import clock


def unknown_psids(node: Node, _: str | None) -> list[Json]:
    boot = clock.boot_time()
    return [sighting(each, boot) for each in node.sightings.latest()]


def sighting(seen: Sighting, boot: int) -> Json:
    return {
        "id": str(seen.psid),
        "source": str(seen.source),
        "packets": str(seen.packets),
        "last-seen": clock.date_and_time(boot + seen.last_seen),
    }
