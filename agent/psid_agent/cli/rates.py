"""Rates from successive readings of the counters."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from psid_agent.client.terminal import Row, duration
from psid_agent.model import documents
from psid_agent.model.reader import Json

_HISTORY = 10
_BARS = "▁▂▃▄▅▆▇█"

_Key = tuple[str, str]  # a PSID, and "in" or "out"


@dataclass
class _Path:
    label: str
    packets: int
    octets: int
    since: frozenset[str]
    bit_rate: float = 0
    history: deque[float] = field(default_factory=lambda: deque(maxlen=_HISTORY))

    @property
    def packet_rate(self) -> float:
        return self.history[-1] if self.history else 0


class Meter:
    def __init__(self) -> None:
        self._paths: dict[_Key, _Path] = {}
        self._delays: dict[_Key, str | None] = {}
        self._read_at = 0.0

    def update(self, state: Json, now: float | None = None) -> None:
        now = time.monotonic() if now is None else now
        seconds, self._read_at = now - self._read_at, now
        before, self._paths, self._delays = self._paths, {}, dict(_delays(state))
        for key, label, counters in _counters(state):  # segment lists may share a PSID
            path = self._paths.setdefault(key, _Path(label, 0, 0, frozenset()))
            path.packets += int(counters["packets"])
            path.octets += int(counters["octets"])
            path.since |= {counters["discontinuity-time"]}
        for key, path in self._paths.items():
            if old := before.get(key):
                path.history = old.history
                if old.since == path.since:  # a rate across a clearing would be made up
                    path.history.append((path.packets - old.packets) / seconds)
                    path.bit_rate = (path.octets - old.octets) * 8 / seconds

    def table(self, limit: int | None) -> tuple[Sequence[str], list[Row]]:
        ranked = sorted(self._paths.items(), key=lambda e: (-e[1].packet_rate, -e[1].packets))
        delay = ["Delay"] if self._delays else []
        return ("PSID", "", "Packets/s", "Bit/s", "Trend", *delay, "Path"), [
            (
                *key,
                round(path.packet_rate),
                _scaled(path.bit_rate),
                _sparkline(path.history),
                *(self._delays.get(key) for _ in delay),
                path.label,
            )
            for key, path in ranked[:limit]
        ]


def _counters(state: Json) -> Iterator[tuple[_Key, str, Json]]:
    for entry in documents.paths(state):
        if "counters" in entry:
            yield (str(entry["id"]), "in"), entry.get("description", ""), entry["counters"]
    for policy, path, entry in documents.segment_lists(state):
        if "counters" in entry and "psid" in entry:
            yield (
                (str(entry["psid"]), "out"),
                f"{policy['name']}/{path['name']}/{entry['name']}",
                entry["counters"],
            )


def _delays(state: Json) -> Iterator[tuple[_Key, str | None]]:
    """The latest that STAMP has measured: one way, or else the round trip."""
    psids = {
        (policy["name"], path["name"], entry["name"]): entry.get("psid")
        for policy, path, entry in documents.segment_lists(state)
    }
    for session, path, entry in documents.probed(state):
        figures, shown = entry.get("statistics", {}), entry.get("status")
        if shown == "up" and "one-way" in figures:
            shown = duration(figures["one-way"]["last"])
        elif shown == "up" and "round-trip" in figures:
            shown = f"{duration(figures['round-trip']['last'])} rt"
        yield (str(psids.get((session["policy"], path["name"], entry["name"]))), "out"), shown


def _scaled(value: float) -> str:
    for unit, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= size:
            return f"{value / size:.1f}{unit}"
    return f"{value:.0f}"


def _sparkline(values: Sequence[float]) -> str:
    peak = max(values, default=0) or 1
    return "".join(_BARS[round(value / peak * (len(_BARS) - 1))] for value in values)
