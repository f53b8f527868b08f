"""How each path of a network is doing, and which links are to blame."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from psid_agent.client import loss, sessions, terminal
from psid_agent.client.net import fleet
from psid_agent.client.net.description import Network, Path
from psid_agent.client.terminal import Row
from psid_agent.errors import PsidError, printable
from psid_agent.model import documents
from psid_agent.model.reader import Json
from psid_agent.validate import schema

HEADINGS = "Path", "Via", "From", "State", "Sent", "Received", "Loss", "Delay"

_SUBTREE = f"{loss.SUBTREE}<stamp><session/></stamp>"
_WORKING = "active", "standby"

Link = frozenset[str]


@dataclass
class Leg:
    """One candidate path, in one direction."""

    path: str
    way: str
    hops: list[str]
    state: str  # active, standby, down, absent, or unknown
    sent: int | None = None
    received: int | None = None
    loss: str | None = None
    delay: str | None = None
    is_probed: bool = False
    faults: list[list[str]] = field(default_factory=list)  # stretches of `hops` that fail

    @property
    def row(self) -> Row:
        names = self.path, self.way, self.hops[0]
        return *names, self.state, self.sent, self.received, self.loss, self.delay


@dataclass(frozen=True)
class Status:
    legs: list[Leg]
    failing: set[Link]
    suspect: set[Link]
    unreachable: Mapping[str, str]

    def remarks(self) -> Iterator[str]:
        for word, found in (("Failing", self.failing), ("Suspect", self.suspect)):
            for one, other in sorted(map(sorted, found)):
                yield f"{word} link: {one} - {other}"
        for name, reason in self.unreachable.items():
            yield f"No answer from {name}: {reason}"

    def show(self) -> None:
        terminal.show(HEADINGS, (leg.row for leg in self.legs), keys=3)
        for remark in self.remarks():
            print(printable(remark))


def links(hops: Sequence[str]) -> list[Link]:
    return list(map(frozenset, pairwise(hops)))


def read(network: Network, login: Mapping[str, Any]) -> Status:
    with fleet.connected(network, login) as agents:
        replies, failures = agents.attempt(
            lambda n: sessions.read_xml(agents.sessions[n], _SUBTREE)
        )
    states = {name: schema.to_json(xml) for name, xml in replies.items()}
    return assess(network, states, agents.unreachable | failures)


def assess(network: Network, states: Mapping[str, Json], unreachable: Mapping[str, str]) -> Status:
    nodes = {name: _Node(state) for name, state in states.items()}
    legs = [
        _leg(path, way, path.hops(way, headend), nodes)
        for path in network.paths.values()
        for way in path.via
        for headend in path.ends
    ]
    alive = {k for leg in legs if leg.is_probed and leg.state in _WORKING for k in links(leg.hops)}
    stretches = [
        {link for link in links(stretch) if leg.state != "down" or link not in alive}
        or set(links(stretch))
        for leg in legs
        for stretch in leg.faults
    ]
    failing = {link for each in stretches if len(each) == 1 for link in each}
    suspect = {link for each in stretches if not each & failing for link in each}
    return Status(legs, failing, suspect, unreachable)


class _Node:
    def __init__(self, state: Json) -> None:
        self.psids = {entry["id"]: entry for entry in documents.psids(state)}
        self.lists = {(p["name"], c["name"]): (p, e) for p, c, e in documents.segment_lists(state)}
        self.probes = {(s["policy"], c["name"]): e for s, c, e in documents.probed(state)}


def _leg(path: Path, way: str, hops: list[str], nodes: Mapping[str, _Node]) -> Leg:
    headend, egress = nodes.get(hops[0]), nodes.get(hops[-1])
    if headend is None or (path.name, way) not in headend.lists:
        return Leg(path.name, way, hops, "absent" if headend else "unknown")
    policy, entry = headend.lists[path.name, way]
    probe = headend.probes.get((path.name, way), {})
    is_used = policy.get("protected") or policy.get("active-candidate-path") == way
    leg = Leg(path.name, way, hops, "active" if is_used else "standby", _packets(entry))
    leg.is_probed = probe.get("status") == "up"
    if entry.get("status") == "first-hop-unreachable":
        leg.state, leg.faults = "down", [hops[:2]]
    elif probe.get("status") == "down":
        leg.state, leg.faults = "down", [hops]
    if egress and entry.get("psid") in egress.psids:
        psids = entry["psid"], entry.get("alternate-psid")
        leg.received = sum(_packets(egress.psids.get(each, {})) for each in psids)
    figures = probe.get("statistics", {})
    if leg.is_probed and "round-trip" in figures:
        leg.delay = terminal.duration(figures["round-trip"]["last"])
    periods = _periods(entry, hops, nodes)
    if periods and (leg.state != "down" or any(each.lost for each in periods)):
        leg.loss = _share(sum(p.lost or 0 for p in periods), sum(p.sent for p in periods))
        lossy = {link[:2] for period in periods for link in period.lost_between if link.lost > 0}
        leg.faults += [hops[hops.index(up) : hops.index(down) + 1] for up, down in lossy]
    elif sent := int(figures.get("sent", 0)):
        leg.loss = f"{_share(int(figures['lost']), sent)} (probes)"
    return leg


def _periods(entry: Json, hops: list[str], nodes: Mapping[str, _Node]) -> list[loss.Period]:
    """The recent periods of passive measurement that both ends counted whole."""
    psid = entry.get("psid")
    counting = [name for name in hops[1:] if name in nodes and psid in nodes[name].psids]
    if "alternate-psid" in entry and hops[-1] in counting:
        path = {"name": "", "segment-list": [entry]}
        states: dict[str, Json] = {hops[0]: {"policy": [{"name": "", "candidate-path": [path]}]}}
        states |= {name: {"srv6": {"psid": [nodes[name].psids[psid]]}} for name in counting}
        with suppress(PsidError):  # the nodes disagree, which `diff` shows
            return [each for each in loss.compare(states) if each.lost is not None and each.sent]
    return []


def _packets(entry: Json) -> int:
    return int(entry.get("counters", {}).get("packets", 0))


def _share(part: int, whole: int) -> str:
    return f"{100 * part / whole:.3g}%"
