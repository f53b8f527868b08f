"""Which segment lists STAMP keeps traffic off. Times are in seconds, on any one clock."""

import math
from collections.abc import Collection

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan.stamp import Session


class Gates:
    """Only probes close a gate and only replies open one, so a restart or an edit moves no traffic."""

    def __init__(self) -> None:
        self._opens_at: dict[bytes, float] = {}  # of each list that is down, or in its hold-down
        self._closed: frozenset[bytes] = frozenset()

    @property
    def next_opening(self) -> float:
        return min(self._opens_at.values(), default=math.inf)

    def follow(self, session: Session, alarms: int, now: float) -> None:
        key = session.list_key
        if alarms & layout.constants.ALARM_DOWN:
            self._opens_at[key] = math.inf
        elif alarms & layout.constants.ALARM_UP and self._opens_at.get(key) == math.inf:
            self._opens_at[key] = now + session.probe.session.hold_down / 1000

    def keep_only(self, probed: Collection[bytes]) -> None:
        self._opens_at = {key: at for key, at in self._opens_at.items() if key in probed}

    def closed(self, now: float) -> frozenset[bytes]:
        """The lists' keys, as the same object for as long as they are the same."""
        self._opens_at = {key: at for key, at in self._opens_at.items() if at > now}
        if self._closed != self._opens_at.keys():
            self._closed = frozenset(self._opens_at)
        return self._closed
