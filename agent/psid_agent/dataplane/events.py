"""What the programs announce: a probed list's alarms have changed, or a group has switched."""

from collections.abc import Iterator
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout, selectors
from psid_agent.dataplane.ebpf.libbpf import Map, Ring
from psid_agent.dataplane.plan.memberships import Id, Memberships
from psid_agent.stamp.sessions import Probed, Roster, by_ssid

_RECORD = 8 + layout.ffi.sizeof("struct event")


class AlarmChange(NamedTuple):
    probed: Probed
    before: int
    after: int
    time: int  # CLOCK_MONOTONIC


class Switch(NamedTuple):
    group: str
    previous: Id
    active: Id
    reason: str


class Announcements:
    def __init__(self, ring: Map) -> None:
        self.ring = Ring(ring)
        self._capacity = ring.shape.max_entries // _RECORD
        self.may_have_lost = False  # at the last `take`, since the ring was nearly full

    def take(self, roster: Roster, memberships: Memberships) -> Iterator[AlarmChange | Switch]:
        records = self.ring.drain()
        self.may_have_lost = len(records) > self._capacity // 2
        for record in records:
            event = layout.unpack("event", record)
            if event.kind == layout.constants.EVENT_KIND_ALARMS:
                if probed := by_ssid(roster).get(event.key):
                    yield AlarmChange(probed, event.before, event.after, event.time)
            elif group := memberships.selectors.get(event.key):
                previous, active = group.members[event.before], group.members[event.after]
                yield Switch(group.name, previous, active, selectors.CAUSE_NAMES[event.cause])
