"""The state of path-segment-srv6."""

from psid_agent.daemon.state import clock, present
from psid_agent.dataplane.ebpf.unknown_psids import UnknownPsid
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import learned_sids
from psid_agent.model.reader import Json


def learned(node: Node, _: str | None) -> list[Json]:
    found = learned_sids.of(node.settled.config.srv6, node.snapshot.sids) if node.settled else {}
    return [
        present(
            {
                "prefix": str(prefix),
                "locator": locator,
                "behavior": sid.behavior,
                "flavor": list(sid.flavors),
                "table": sid.table or None,
                "clashes-with-psid": clashes,
            }
        )
        for prefix, (sid, locator, clashes) in found.items()
    ]


def unknown_psids(node: Node, _: str | None) -> list[Json]:
    boot = clock.boot_time()
    return [unknown_psid(each, boot) for each in node.maps.unknown_psids.latest()]


def unknown_psid(seen: UnknownPsid, boot: int) -> Json:
    return {
        "id": str(seen.psid),
        "source": str(seen.source),
        "packets": str(seen.packets),
        "last-seen": clock.date_and_time(boot + seen.last_seen),
    }
