"""A network's configurations, indexed by what each node answers to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from psid_agent.model import compression, services, sids
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import (
    Action,
    BidirectionalPath,
    Config,
    LabelPsid,
    Locator,
    Policy,
    ProtectionGroup,
    Psid,
    SegmentList,
)
from psid_agent.model.findings import (
    SRV6,
    Finding,
    NodePath,
    policy_path,
    route_path,
    segment_list_path,
    warning,
)


class Where(NamedTuple):
    node: str
    path: NodePath

    def __truediv__(self, name: str) -> "Where":
        return Where(self.node, self.path / name)


@dataclass(frozen=True)
class Mismatch:
    node: str
    finding: Finding
    other: Where | None  # None: the other node's configuration is missing


def conflict(here: Where, message: str, other: Where) -> Mismatch:
    return Mismatch(here.node, Finding(here.path, message), other)


def unknown(here: Where, message: str) -> Mismatch:
    return Mismatch(here.node, warning(here.path, f"{message}; is a node's file missing?"), None)


class Route(NamedTuple):
    """A segment list, and where it stands."""

    where: Where
    policy: Policy
    segment_list: SegmentList
    names: tuple[str, str, str]
    service: Where | None = None  # of the service SID, if the list has been given one
    is_guess: bool = False  # that SID only stands for those that will be learned

    def segment(self, position: int) -> Where:
        index = sorted(self.segment_list.segment)[position]
        return Where(self.where.node, self.where.path.entry("segment", "index", index))

    def source_of(self, visit: "Visit", number: int) -> Where:
        """The segment that the `number`th visit comes from."""
        count = len(self.segment_list.segment)
        is_packed = self.segment_list.compression.flavor
        position = min(number, count - 1) if is_packed else count - 1 - visit.entries_left
        if self.service and position == count - 1:
            return self.service
        return self.segment(position) / "sid"

    def serving(self, sid: Address | int, where: Where) -> "Route":
        return self._replace(segment_list=services.extended(self.segment_list, sid), service=where)


class Hop(NamedTuple):
    """A node that a packet comes to, with the SID that it matches there, or else the locator."""

    node: str
    match: sids.Match | None
    locator: Locator | None = None

    @property
    def where(self) -> Where:
        if self.match:
            return Where(self.node, SRV6.entry("local-sid", "sid", self.match.sid.sid))
        assert self.locator is not None
        return Where(self.node, SRV6.entry("locator", "name", self.locator.name))


class Visit(NamedTuple):
    """One segment of a path: several hops if it is anycast, and none if no node has it."""

    destination: Address
    hops: list[Hop]
    entries_left: int


class Network:
    def __init__(self, configs: Mapping[str, Config]) -> None:
        self.configs = configs
        self._locators = [(n, each) for n, c in configs.items() for each in c.srv6.locator.values()]
        self._sids = sids.Index(
            (match, node)
            for node, config in configs.items()
            for match in sids.matches(config.srv6.local_sid, config.srv6.locator, config.policy)
        )

    def routes(self) -> Iterator[Route]:
        for node, config in self.configs.items():
            for policy in config.policy.values():
                for path, segment_list in policy.segment_lists():
                    names = policy.name, path.name, segment_list.name
                    yield Route(Where(node, segment_list_path(*names)), policy, segment_list, names)

    def as_sent(self) -> Iterator[Route]:
        """The lists as packets take them: once with each service SID, and bare if any go so."""
        uses = {node: services.uses(config) for node, config in self.configs.items()}
        for route in self.routes():
            node, policy = route.where.node, route.policy
            found = uses[node].get(policy.name, {})
            for sid, (tenant, prefix) in found.items():
                if sid is not None and isinstance(sid, int) == policy.is_mpls:
                    yield route.serving(
                        sid, Where(node, route_path(tenant, prefix) / "service-sid")
                    )
            for prefix in sorted(policy.service_prefix) if route.segment_list.sids else ():
                yield from self._towards(route, prefix)
            is_bare = None in found or policy.prefix or policy.binding_sid is not None
            if is_bare or not (found or policy.service_prefix):
                yield route

    def _towards(self, route: Route, prefix: Prefix) -> Iterator[Route]:
        """With a stand-in for the SIDs that may be learned, if one node has all of `prefix`."""
        node = route.where.node
        here = Where(node, policy_path(route.policy.name).entry("service-prefix", ".", prefix))
        if any(
            each.prefix.covers(prefix.address) and each.prefix.length <= prefix.length
            for _, each in self._locators
        ):
            yield route.serving(prefix.address, here)._replace(is_guess=True)

    def group_of(self, node: str, psid: Address | int) -> ProtectionGroup | None:
        return self._groups.get((node, psid))

    @cached_property
    def _groups(self) -> dict[tuple[str, Address | int], ProtectionGroup]:
        return {
            (node, member): group
            for node, config in self.configs.items()
            for group in config.protection_group.values()
            for member in group.members
        }

    def entries_of(self, psid: Address | int) -> list[tuple[str, Psid | LabelPsid]]:
        """With the name of each node that has this PSID in its table."""
        return self._entries.get(psid, [])

    @cached_property
    def _entries(self) -> dict[Address | int, list[tuple[str, Psid | LabelPsid]]]:
        found: dict[Address | int, list[tuple[str, Psid | LabelPsid]]] = {}
        for node, config in self.configs.items():
            for table in (config.srv6.psid, config.mpls.psid):
                for entry in table.values():
                    found.setdefault(entry.id, []).append((node, entry))
        return found

    def mirror_of(self, node: str, psid: Address | int | None) -> BidirectionalPath | None:
        """The node's bidirectional path that has this reverse-psid."""
        return self._mirrors.get((node, psid))

    @cached_property
    def _mirrors(self) -> dict[tuple[str, Address | int | None], BidirectionalPath]:
        return {
            (node, path.reverse_psid): path
            for node, config in self.configs.items()
            for path in config.bidirectional_path.values()
        }

    def popping(self, label: int) -> list[str]:
        """The nodes that pop this label for themselves."""
        return self._popping.get(label, [])

    @cached_property
    def _popping(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for node, config in self.configs.items():
            for entry in config.mpls.local_label.values():
                if entry.action is Action.POP and not entry.next_hop:
                    found.setdefault(entry.label, []).append(node)
        return found

    def bound_to(self, label: int) -> list[Route]:
        """The segment lists of the policies that have this binding label."""
        return self._bound.get(label, [])

    @cached_property
    def _bound(self) -> dict[object, list[Route]]:
        bound: dict[object, list[Route]] = {}
        for route in self.routes():
            bound.setdefault(route.policy.binding_sid, []).append(route)
        return bound

    def sid_hops(self, address: Address) -> list[Hop]:
        """The nodes that have exactly this SID."""
        return [Hop(node, m) for m, node in self._sids.lookup(address) if m.sid.sid == address]

    def hops(self, address: Address) -> list[Hop]:
        """The nodes that have this SID, or else those with the longest locator that covers it."""
        if found := self._sids.lookup(address):
            return [Hop(node, match) for match, node in found]
        covering = [(node, each) for node, each in self._locators if each.prefix.covers(address)]
        longest = max((each.prefix.length for _, each in covering), default=0)
        return [Hop(node, None, each) for node, each in covering if each.prefix.length == longest]

    def trace(self, segment_list: SegmentList) -> list[Visit]:
        """Follow a packet through the nodes' SIDs, containers and all."""
        entries = compression.entries(segment_list)
        position: compression.Position | None = compression.Position(entries[0], entries)
        visits = []
        while position:
            hops = self.hops(position.destination)
            visits.append(Visit(position.destination, hops, len(position.entries) - 1))
            position = position.after(hops[0].match if hops else None)
        return visits
