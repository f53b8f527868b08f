"""Spreads the probes that share an interval evenly over it."""

from collections.abc import Sequence


class Rota:
    """Times are in seconds."""

    def __init__(self, interval: float, ssids: Sequence[int], now: float) -> None:
        self._interval = interval
        self._ssids = ssids
        self._position = 0
        self.due = now

    def replace(self, ssids: Sequence[int]) -> None:
        """Go on from the same point of the interval."""
        self._position = self._position * len(ssids) // len(self._ssids)
        self._ssids = ssids

    def take(self, now: float) -> Sequence[int]:
        """The SSIDs whose turn has come.

        Time lost in a stall is not made up for: probes sent in a rush would all be unanswered
        together, and look like a fault.
        """
        if now < self.due:
            return []
        step, start = self._interval / len(self._ssids), self._position
        self.due = max(self.due, now - min(self._interval * 0.9, 0.004))
        count = int((now - self.due) / step) + 1
        self.due += count * step
        self._position = (start + count) % len(self._ssids)
        taken = self._ssids[start : start + count]
        return [*taken, *self._ssids[: count - len(taken)]]
