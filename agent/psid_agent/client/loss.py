"""Exact loss, and one-way delay, of live traffic on paths that swap between two PSIDs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from psid_agent.client import sessions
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


_Periods = Mapping[int, _Count]


def measure(targets: Sequence[sessions.Target]) -> list[Period]:
    """Read the headend, any transit nodes and the egress, given in that order."""
    states = {}
    for target in targets:
        with sessions.connect(target) as session:
            states[str(target)] = sessions.read(session, SUBTREE)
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
        nodes = {headend: _sum(lists)} | {n: _sum([e]) for n, e in entries.items()}
        found += _periods(", ".join(names), psid, nodes)
    return found


def _marking(entry: Json) -> object:
    return entry["alternate-psid"], entry.get("marking-period", _DEFAULT_PERIOD)


def _sum(entries: Sequence[Json]) -> _Periods:
    periods: dict[int, _Count] = defaultdict(_Count)
    listed = [{int(each["number"]): each for each in e.get("period", [])} for e in entries]
    for number in set(listed[0]).intersection(*listed):
        for each in listed:
            periods[number] = periods[number].plus(each[number])
    return periods


def _periods(path: str, psid: str | int, nodes: Mapping[str, _Periods]) -> Iterator[Period]:
    headend, *_, egress = nodes
    for number in sorted(set(nodes[headend]).intersection(*nodes.values())):
        counts = {name: periods[number] for name, periods in nodes.items()}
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
            lost_between=tuple(_links(nodes, number)) if lost else links,
            spoiled_at=spoiled,
        )


def _links(nodes: Mapping[str, _Periods], number: int) -> Iterator[Link]:
    """A transit node that has seen none of a path's packets, in any period, is taken to be off it."""
    egress = list(nodes)[-1]
    counts = {
        name: periods[number].packets
        for name, periods in nodes.items()
        if name == egress
        or (periods[number].is_complete and any(each.packets for each in periods.values()))
    }
    for (upstream, before), (downstream, after) in pairwise(counts.items()):
        if before != after:
            yield Link(upstream, downstream, before - after)
