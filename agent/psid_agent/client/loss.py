"""Exact loss, and one-way delay, of live traffic on paths that swap between two PSIDs."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from psid_agent.client import sessions
from psid_agent.errors import PsidError
from psid_agent.model import documents
from psid_agent.model.reader import Json

SUBTREE = "<srv6><psid/><unknown-psid/></srv6><mpls><psid/></mpls><policy/><oam/>"
_DEFAULT_PERIOD = 1000

# The drop reasons, by whether a node has counted the packet when it drops it.
_BEFORE_COUNTING = {
    *("unknown-sid", "unknown-label", "malformed", "hop-limit-exceeded", "segments-left"),
    *("edge-ingress", "fragmented"),
}
_AFTER_SENDING = {"redirect-failed"}  # a headend counts only what is sure to leave
_AFTER_COUNTING = _AFTER_SENDING | {
    *("no-route", "no-neighbor", "link-down", "too-big", "edge-egress", "addressed-to-psid"),
    "no-resources",
}


class Link(NamedTuple):
    """Two nodes that count, one after the other, and what was lost between them."""

    upstream: str
    downstream: str
    lost: int


class Drop(NamedTuple):
    """Loss between two counting nodes that a node's drop counter explains."""

    node: str
    reason: str
    packets: int
    link: Link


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


@dataclass(frozen=True)
class Verdict(Period):
    """A period, with what the nodes know of the cause of its loss."""

    dropped_at: tuple[Drop, ...] = ()
    fault: str | None = None  # why the egress counts nothing; `lost` is then None

    @property
    def where(self) -> str:
        """Where the packets were lost, or why that is not known, in words."""
        if self.fault or self.spoiled_at:
            return self.fault or f"spoiled at {', '.join(self.spoiled_at)}"
        explained = {each.link: each.packets for each in self.dropped_at}
        links = ((link, link.lost - explained.get(link, 0)) for link in self.lost_between)
        parts = [f"{d.packets:,} dropped by {d.node} ({d.reason})" for d in self.dropped_at]
        parts += (f"{n:,} between {link.upstream} and {link.downstream}" for link, n in links if n)
        return ", ".join(parts)


class _Count(NamedTuple):
    packets: int = 0
    time_sum: int = 0
    is_complete: bool = True

    def plus(self, entry: Json) -> "_Count":
        packets = int(entry["packets"])
        time_sum = self.time_sum + packets * int(entry.get("mean-time", 0))
        return _Count(self.packets + packets, time_sum, self.is_complete and entry["complete"])


_Periods = Mapping[int, _Count]


def measure(targets: Sequence[sessions.Target]) -> list[Verdict]:
    """Read the headend, any transit nodes and the egress, given in that order."""
    states = {}
    for target in targets:
        with sessions.connect(target) as session:
            states[str(target)] = sessions.read(session, SUBTREE)
    return compare(states)


def compare(states: Mapping[str, Json]) -> list[Verdict]:
    """The periods with traffic that all nodes have closed. `states` is by name, in path order."""
    if len(states) < 2:
        raise PsidError("it takes two nodes at least: a headend and an egress")
    headend, *others = states
    egress = others[-1]
    paths: dict[str | int, list[tuple[str, Json]]] = defaultdict(list)  # lists may share a PSID
    for policy, path, entry in documents.segment_lists(states[headend]):
        if "alternate-psid" in entry:
            paths[entry["psid"]].append((f"{policy['name']}/{path['name']}/{entry['name']}", entry))
    tables = {name: {e["id"]: e for e in documents.psids(states[name])} for name in others}
    owned = {psid for psid, entry in tables[egress].items() if not entry.get("learned")}
    lacking = {psid for psid in paths.keys() - owned if _lacks(states[egress], psid)}
    if not (ending := [psid for psid in paths if psid in owned or psid in lacking]):
        raise PsidError(f"no path with an alternate-psid leads from {headend} to {egress}")

    found: list[Verdict] = []
    for psid in ending:
        names, lists = zip(*paths[psid], strict=True)
        if psid in lacking:
            fault = f"{egress} has no PSID {psid}"
            found += (
                Verdict(", ".join(names), psid, n, sent.packets, 0, None, None, (), (), fault=fault)
                for n, sent in sorted(_sum(lists).items())
                if sent.packets
            )
            continue
        entries = {n: table[psid] for n, table in tables.items() if "period" in table.get(psid, {})}
        if egress not in entries:
            raise PsidError(f"{egress} keeps no periods of {psid}; give it the alternate-psid")
        for name, entry in (*entries.items(), *((headend, each) for each in lists)):
            if _marking(entry) != _marking(lists[0]):
                raise PsidError(f"{name} has another alternate-psid or marking-period for {psid}")
        alternate, milliseconds = _marking(lists[0])
        nodes = {headend: _sum(lists)} | {n: _sum([e]) for n, e in entries.items()}
        seen = {
            n: _last_seen(tables[n].get(each, {}) for each in (psid, alternate)) for n in entries
        }
        # A node that had the last packets that got through is on the path, however long ago.
        on_path = {n for n in seen if seen[n] and seen[n] >= seen[egress] - milliseconds / 1000}
        for period in _periods(", ".join(names), psid, nodes, on_path):
            drops = (_dropped(states, period, link, milliseconds) for link in period.lost_between)
            found.append(replace(period, dropped_at=tuple(filter(None, drops))))
    return found


def _lacks(egress: Json, psid: str | int) -> bool:
    """Whether a PSID that the egress does not own arrives there."""
    if isinstance(psid, int):
        return any(e["label"] == psid for e in egress.get("oam", {}).get("unknown-label", []))
    return any(each["id"] == psid for each in egress.get("srv6", {}).get("unknown-psid", []))


def _recent_drops(state: Json) -> list[Json]:
    drops: list[Json] = state.get("oam", {}).get("recent-drop", [])
    return drops


def _marking(entry: Json) -> tuple[str | int, int]:
    return entry["alternate-psid"], entry.get("marking-period", _DEFAULT_PERIOD)


def _last_seen(entries: Iterable[Json]) -> float:
    times = filter(None, (each.get("counters", {}).get("last-seen") for each in entries))
    return max((datetime.fromisoformat(each).timestamp() for each in times), default=0)


def _sum(entries: Sequence[Json]) -> _Periods:
    periods: dict[int, _Count] = defaultdict(_Count)
    listed = [{int(each["number"]): each for each in e.get("period", [])} for e in entries]
    for number in set(listed[0]).intersection(*listed):
        for each in listed:
            periods[number] = periods[number].plus(each[number])
    return periods


def _periods(
    path: str, psid: str | int, nodes: Mapping[str, _Periods], on_path: Set[str]
) -> Iterator[Verdict]:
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
        yield Verdict(
            *(path, psid, number, sent.packets, received.packets, lost, delay),
            lost_between=tuple(_links(counts, on_path)) if lost else links,
            spoiled_at=spoiled,
        )


def _links(counts: Mapping[str, _Count], on_path: Set[str]) -> Iterator[Link]:
    """Configurations do not say which transit nodes a path crosses, so their counts have to."""
    *earlier, egress = counts
    along = [(egress, counts[egress].packets)]
    for name in reversed(earlier):
        count, is_bypassed = counts[name], any(packets for _, packets in along)
        if name == earlier[0] or (
            count.is_complete and (count.packets or (name in on_path and not is_bypassed))
        ):
            along.insert(0, (name, count.packets))
    for (upstream, before), (downstream, after) in pairwise(along):
        if before != after:
            yield Link(upstream, downstream, before - after)


def _dropped(
    states: Mapping[str, Json], period: Period, link: Link, milliseconds: int
) -> Drop | None:
    """The node whose drops at that time account for most of what a link has lost."""
    length, plane = milliseconds * 10**6, "mpls" if isinstance(period.psid, int) else "srv6"
    start, end = period.number * length - length // 2, (period.number + 1) * length + length // 2
    names = list(states)
    drops: Counter[tuple[str, str]] = Counter()
    for name in names[names.index(link.upstream) : names.index(link.downstream) + 1]:
        reasons = {
            link.upstream: _AFTER_SENDING if name == names[0] else _AFTER_COUNTING,
            link.downstream: _BEFORE_COUNTING,
        }.get(name, _BEFORE_COUNTING | _AFTER_COUNTING)
        for each in _recent_drops(states[name]):
            is_then = int(each["start"]) < end and int(each["end"]) > start
            if is_then and each["plane"] == plane and each["reason"] in reasons:
                drops[name, each["reason"]] += int(each["packets"])
    for (name, reason), packets in drops.most_common(1):
        if 2 * packets > link.lost > 0:
            return Drop(name, reason, min(packets, link.lost), link)
    return None
