"""What the programs report: a STAMP session's alarms have changed, or a group has switched."""

from collections.abc import Iterator
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout, selectors
from psid_agent.dataplane.ebpf.libbpf import Map, Ring
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.memberships import Id
from psid_agent.dataplane.plan.stamp import Session

_RECORD = 8 + layout.ffi.sizeof("struct event")


class AlarmChange(NamedTuple):
    session: Session
    before: int
    after: int
    time: int  # CLOCK_MONOTONIC


class Switch(NamedTuple):
    group: str
    previous: Id
    active: Id
    reason: str


class Events:
    def __init__(self, ring: Map) -> None:
        self.ring = Ring(ring)
        self._capacity = ring.shape.max_entries // _RECORD
        self.may_have_lost = False  # at the last `take`, since the ring was nearly full

    def take(self, plan: Plan) -> Iterator[AlarmChange | Switch]:
        records = self.ring.drain()
        self.may_have_lost = len(records) > self._capacity // 2
        for record in records:
            event = layout.unpack("event", record)
            if event.kind == layout.constants.EVENT_KIND_ALARMS:
                if session := plan.sessions.by_ssid.get(event.key):
                    yield AlarmChange(session, event.before, event.after, event.time)
            elif group := plan.memberships.selectors.get(event.key):
                previous, active = group.members[event.before], group.members[event.after]
                yield Switch(group.name, previous, active, selectors.CAUSE_NAMES[event.cause])
