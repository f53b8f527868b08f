"""The state and the notification of path-segment-protection."""

from collections.abc import Iterable, Sequence

from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.state import as_json, clock, counters, present, select, stamp
from psid_agent.dataplane.ebpf.counters import Counters
from psid_agent.dataplane.ebpf.selectors import CAUSE_NAMES, Copies
from psid_agent.dataplane.events import Switch
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import memberships
from psid_agent.model.config import ProtectionGroup
from psid_agent.model.reader import Json


def groups(node: Node, key: str | None) -> list[Json]:
    chosen = select(node.settled.config.protection_group, key, str) if node.settled else {}
    found = []
    for name, group in chosen.items():
        if not (selector := node.maps.selectors.get(at := memberships.selector_key(group))):
            continue
        copies = node.maps.windows.members(at)
        totals = {
            "forwarded": selector.forwarded + sum(each.first for each in copies),
            "discarded": selector.discarded + sum(each.duplicate + each.outside for each in copies),
            "switches": selector.switches,
        }
        counts = {leaf: str(total) for leaf, total in totals.items()}
        entry: Json = {
            "name": name,
            "active": as_json(group.members[selector.active]),
            "reason": CAUSE_NAMES[selector.cause],
            "counters": counts | {"discontinuity-time": clock.date_and_time(selector.since)},
        }
        if group.is_lossless:
            entry["member"] = _members(group, copies)
        if selector.switched_at:
            entry["last-switch"] = clock.date_and_time(clock.boot_time() + selector.switched_at)
        found.append(entry)
    return found


def _members(group: ProtectionGroup, counts: Sequence[Copies]) -> list[Json]:
    passed = sum(each.first for each in counts)
    return [
        {
            "psid": as_json(psid),
            "first": str(each.first),
            "duplicate": str(each.duplicate),
            "outside-window": str(each.outside),
            "missing": str(max(passed - sum(each), 0)),
        }
        for psid, each in zip(group.members, counts, strict=False)
    ]


def switched(switch: Switch) -> Json:
    return {
        "group": switch.group,
        "active": as_json(switch.active),
        "previous": as_json(switch.previous),
        "reason": switch.reason,
    }


def bidirectional_paths(node: Node, key_files: KeyFiles, key: str | None) -> list[Json]:
    if (plan := node.settled) is None:
        return []
    tables, found = node.maps, []
    for name, path in select(plan.config.bidirectional_path, key, str).items():
        session, listed = plan.sessions.by_names[path.forward], plan.config.psid(path.reverse_psid)
        psids = filter(None, (path.reverse_psid, listed.alternate_psid if listed else None))
        reading = stamp.reading(node, key_files, session)
        entry = {
            "name": name,
            "status": reading and stamp.status(reading[0].alarms),
            "forward": _traffic([tables.lists.get(session.list_key)]),
            "reverse": _traffic(table.get(at) for table, at in map(tables.psid_entry, psids)),
        }
        found.append(present(entry))
    return found


def _traffic(parts: Iterable[Counters | None]) -> Json:
    if not (found := [each for each in parts if each]):
        return {}
    packets, octets, last_seen, since = zip(*found, strict=True)
    total = Counters(sum(packets), sum(octets), max(last_seen), max(since))
    return {"counters": counters.traffic(total, clock.boot_time())}
