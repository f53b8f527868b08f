"""The groupings of path-segment-types."""

from collections.abc import Mapping

from psid_agent.dataplane import layout
from psid_agent.dataplane.counters import Counters, CounterTable
from psid_agent.model.reader import Json
from psid_agent.state.clock import date_and_time


def traffic(counters: Counters, boot: int) -> Json:
    members = {
        "packets": str(counters.packets),
        "octets": str(counters.octets),
        "discontinuity-time": date_and_time(counters.since),
    }
    if counters.last_seen:
        members["last-seen"] = date_and_time(boot + counters.last_seen)
    return members


def reasons(table: CounterTable, slots: Mapping[str, int]) -> Json:
    found = table.all()
    counts = {name: str(found[layout.u32(slot)].packets) for name, slot in slots.items()}
    return counts | {"discontinuity-time": date_and_time(found[layout.u32(0)].since)}
