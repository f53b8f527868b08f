"""Which segment lists STAMP keeps traffic off."""

import math
import time
from collections.abc import Mapping

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan.headend import Faults
from psid_agent.dataplane.table import remembered
from psid_agent.stamp.sessions import Probed, Roster

PROBES_LOST = "probes-lost"


class Gates:
    """Only probes close a gate and only replies open one, so a restart or an edit moves no traffic."""

    def __init__(self) -> None:
        self._opens_at: dict[bytes, float] = {}  # of each list that is down, or in its hold-down
        self._faults: Faults = {}

    @property
    def next_opening(self) -> float:
        return min(self._opens_at.values(), default=math.inf)

    def follow(self, probed: Probed, alarms: int) -> None:
        if alarms & layout.constants.ALARM_DOWN:
            self._opens_at[probed.list_key] = math.inf
        elif alarms & layout.constants.ALARM_UP and self._opens_at.get(probed.list_key) == math.inf:
            hold_down = probed.probe.session.hold_down / 1000
            self._opens_at[probed.list_key] = time.monotonic() + hold_down

    def keep_only(self, roster: Roster) -> None:
        self._opens_at = {key: at for key, at in self._opens_at.items() if key in _gating(roster)}

    def faults(self, roster: Roster, others: Faults) -> Faults:
        """`others`, and the closed gates. The same object for as long as the answer is the same."""
        now, gating = time.monotonic(), _gating(roster)
        self._opens_at = {key: at for key, at in self._opens_at.items() if at > now}
        found = {**{key: PROBES_LOST for key in self._opens_at if gating.get(key)}, **others}
        if found != self._faults:
            self._faults = found
        return self._faults


@remembered
def _gating(roster: Roster) -> Mapping[bytes, bool]:
    return {each.list_key: each.probe.gates for each in roster.values()}
