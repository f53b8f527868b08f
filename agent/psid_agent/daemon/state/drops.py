"""When packets were dropped, so that a period's loss can be set beside a node's drops."""

from typing import NamedTuple

from psid_agent.daemon.state import counters
from psid_agent.dataplane.kernel import clock
from psid_agent.dataplane.node import Node
from psid_agent.model import documents
from psid_agent.model.reader import Json

_SHORTEST_SPAN = 500_000_000
_KEPT = 256


class _Reading(NamedTuple):
    time: int
    counts: dict[tuple[str, str], int]


class RecentDrops:
    def __init__(self) -> None:
        # Replaced as one, since other threads read it.
        self._history: tuple[list[Json], _Reading | None] = [], None

    def look(self, node: Node) -> None:
        """Call on the dataplane's thread, every second or so."""
        spans, last = self._history
        if last is None or abs(clock.now() - last.time) >= _SHORTEST_SPAN:
            now = _read(node)
            self._history = _extended(spans, _between(last, now)), now

    def oam(self, node: Node, key: str | None) -> Json:
        """The state of the container `oam`."""
        spans, last = self._history
        spans = _extended(spans, _between(last, _read(node)))
        lists = {"unknown-label": counters.unknown_labels(node), "recent-drop": spans}
        return counters.echo_requests(node, key) | {name: e for name, e in lists.items() if e}


def _extended(spans: list[Json], fresh: list[Json]) -> list[Json]:
    first = int(spans[-1]["number"]) + 1 if spans else 1
    return [*spans, *({"number": str(n)} | each for n, each in enumerate(fresh, first))][-_KEPT:]


def _read(node: Node) -> _Reading:
    top = {plane: {"counters": counters.reasons(node, plane, None)} for plane in documents.PLANES}
    counts = {(plane, reason): count for plane, reason, count in documents.drops(top)}
    return _Reading(clock.now(), counts)


def _between(earlier: _Reading | None, later: _Reading) -> list[Json]:
    if earlier is None:
        return []
    return [
        {"plane": plane, "reason": reason, "start": str(earlier.time), "end": str(later.time)}
        | {"packets": str(count - before if count > before else count)}  # or it was cleared
        for (plane, reason), count in later.counts.items()
        if count not in (0, before := earlier.counts.get((plane, reason), 0))
    ]
