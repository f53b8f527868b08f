"""Prints measurements beside their baselines, and says which targets were missed."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

from psid_agent.client import terminal

Samples = Sequence[float]


class Comparison(NamedTuple):
    what: str
    measured: Samples
    baseline_name: str
    baseline: Samples
    at_most: float | None = None
    at_least: float | None = None

    @property
    def ratio(self) -> float:
        """Round by round, which cancels the machine's changes of speed between rounds."""
        return statistics.median(a / b for a, b in zip(self.measured, cycle(self.baseline)))


def in_turns(rounds: int, measures: Mapping[str, Callable[[], float]]) -> dict[str, list[float]]:
    """So that a busy moment hits all alike."""
    taken = [[measure() for measure in measures.values()] for _ in range(rounds)]
    return dict(zip(measures, map(list, zip(*taken, strict=True)), strict=True))


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def show(title: str, unit: str, comparisons: Sequence[Comparison]) -> None:
    rows = []
    for each in comparisons:
        ratio = each.ratio
        target = None
        if each.at_most is not None:
            target = f"<= {each.at_most:g}: {'met' if ratio <= each.at_most else 'MISSED'}"
        elif each.at_least is not None:
            target = f">= {each.at_least:g}: {'met' if ratio >= each.at_least else 'MISSED'}"
        figures = _figure(each.measured), each.baseline_name, _figure(each.baseline)
        rows.append((each.what, *figures, f"{ratio:.2f}", target))
    terminal.show(("", unit, "Baseline", unit, "Ratio", "Target"), rows, title)


def _figure(samples: Samples) -> str:
    median = statistics.median(samples)
    text = f"{median:,.0f}" if median >= 100 else f"{median:.3g}"
    if len(samples) == 1 or not median:
        return text
    return f"{text} ±{(max(samples) - min(samples)) / 2 / median:.0%}"
