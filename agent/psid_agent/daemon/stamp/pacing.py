"""Spreads the probes that share an interval evenly over it."""

from collections.abc import Sequence

_LONGEST_RUSH = 0.004  # seconds' worth of probes that may go out at once
_MOST_BEHIND = 0.25
_HASTE = 0.1  # by this share an interval is shorter while lost time is made up for


class Rota:
    """Times are in seconds."""

    def __init__(self, interval: float, ssids: Sequence[int], now: float) -> None:
        self._interval = interval
        self._ssids = ssids
        self._position = 0
        self._behind = 0.0
        self.due = now

    def replace(self, ssids: Sequence[int]) -> None:
        """Go on from the same point of the interval."""
        self._position = self._position * len(ssids) // len(self._ssids)
        self._ssids = ssids

    def take(self, now: float) -> Sequence[int]:
        """The SSIDs whose turn has come.

        Time lost in a stall is made up for slowly: probes sent in a rush would all be unanswered
        together, and look like a fault.
        """
        if now < self.due:
            return []
        step, start = self._interval / len(self._ssids), self._position
        resumed = max(self.due, now - min(self._interval * 0.9, _LONGEST_RUSH))
        count = int((now - resumed) / step) + 1
        behind = min(self._behind + resumed - self.due, _MOST_BEHIND)
        made_up = min(behind, count * step * _HASTE)
        self.due, self._behind = resumed + count * step - made_up, behind - made_up
        self._position = (start + count) % len(self._ssids)
        taken = self._ssids[start : start + count]
        return [*taken, *self._ssids[: count - len(taken)]]
