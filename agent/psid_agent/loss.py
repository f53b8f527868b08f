"""Exact loss, and one-way delay, of live traffic on paths that swap between two PSIDs.

for period in loss.measure([headend, transit, egress]):  # each a remote.Target
    print(period.number, period.lost, period.lost_between)
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from psid_agent import remote
from psid_agent.errors import PsidError
from psid_agent.model import documents
from psid_agent.model.reader import Json

SUBTREE = "<srv6><psid/></srv6><mpls><psid/></mpls><policy/>"
_DEFAULT_PERIOD = 1000


class Link(NamedTuple):
    """Two nodes that count, one after the other, and what was lost between them."""

    upstream: str
    downstream: str
    lost: int


@dataclass(frozen=True)
class Period:
    """One period of one path. If it is spoiled, `lost` and `delay` are None."""

    path: str
    psid: str | int
    number: int
    sent: int
    received: int
    lost: int | None
    delay: int | None  # nanoseconds; None after loss too, since the means are then of unlike sets
    lost_between: tuple[Link, ...]
    spoiled_at: tuple[str, ...]  # the nodes that did not count all of it


class _Count(NamedTuple):
    packets: int = 0
    time_sum: int = 0
    is_complete: bool = True

    def plus(self, entry: Json) -> "_Count":
        packets = int(entry["packets"])
        time_sum = self.time_sum + packets * int(entry.get("mean-time", 0))
        return _Count(self.packets + packets, time_sum, self.is_complete and entry["complete"])


_History = Mapping[int, _Count]


def measure(targets: Sequence[remote.Target]) -> list[Period]:
    """Read the headend, any transit nodes and the egress, given in that order."""
    states = {}
    for target in targets:
        with remote.connect(target) as session:
            states[str(target)] = remote.read(session, SUBTREE)
    return compare(states)


def compare(states: Mapping[str, Json]) -> list[Period]:
    """The periods with traffic that all nodes have closed. `states` is by name, in path order."""
    if len(states) < 2:
        raise PsidError("it takes two nodes at least: a headend and an egress")
    headend, *others = states
    paths: dict[str | int, list[tuple[str, Json]]] = defaultdict(list)  # lists may share a PSID
    for policy, path, entry in documents.segment_lists(states[headend]):
        if "alternate-psid" in entry:
            paths[entry["psid"]].append((f"{policy['name']}/{path['name']}/{entry['name']}", entry))
    tables = {name: {e["id"]: e for e in documents.psids(states[name])} for name in others}
    owned = {psid for psid, entry in tables[others[-1]].items() if not entry.get("learned")}
    ending = [psid for psid in paths if psid in owned]
    if not ending:
        raise PsidError(f"no path with an alternate-psid leads from {headend} to {others[-1]}")

    found: list[Period] = []
    for psid in ending:
        names, lists = zip(*paths[psid], strict=True)
        entries = {n: table[psid] for n, table in tables.items() if "period" in table.get(psid, {})}
        if others[-1] not in entries:
            raise PsidError(f"{others[-1]} keeps no periods of {psid}; give it the alternate-psid")
        for name, entry in (*entries.items(), *((headend, each) for each in lists)):
            if _marking(entry) != _marking(lists[0]):
                raise PsidError(f"{name} has another alternate-psid or marking-period for {psid}")
        histories = {headend: _history(lists)} | {n: _history([e]) for n, e in entries.items()}
        found += _periods(", ".join(names), psid, histories)
    return found


def _marking(entry: Json) -> object:
    return entry["alternate-psid"], entry.get("marking-period", _DEFAULT_PERIOD)


def _history(entries: Sequence[Json]) -> _History:
    history: dict[int, _Count] = defaultdict(_Count)
    listed = [{int(each["number"]): each for each in e.get("period", [])} for e in entries]
    for number in set(listed[0]).intersection(*listed):
        for periods in listed:
            history[number] = history[number].plus(periods[number])
    return history


def _periods(path: str, psid: str | int, histories: Mapping[str, _History]) -> Iterator[Period]:
    headend, *_, egress = histories
    for number in sorted(set(histories[headend]).intersection(*histories.values())):
        counts = {name: history[number] for name, history in histories.items()}
        if not any(count.packets for count in counts.values()):
            continue
        sent, received = counts[headend], counts[egress]
        spoiled = tuple(name for name in (headend, egress) if not counts[name].is_complete)
        lost, delay, links = None, None, ()
        if not spoiled:
            lost = sent.packets - received.packets
            delay = None if lost else (received.time_sum - sent.time_sum) // sent.packets
        yield Period(
            *(path, psid, number, sent.packets, received.packets, lost, delay),
            lost_between=tuple(_links(histories, number)) if lost else links,
            spoiled_at=spoiled,
        )


def _links(histories: Mapping[str, _History], number: int) -> Iterator[Link]:
    """A transit node that has seen none of a path's packets, in any period, is taken to be off it."""
    egress = list(histories)[-1]
    counts = {
        name: history[number].packets
        for name, history in histories.items()
        if name == egress
        or (history[number].is_complete and any(each.packets for each in history.values()))
    }
    for (upstream, before), (downstream, after) in pairwise(counts.items()):
        if before != after:
            yield Link(upstream, downstream, before - after)
