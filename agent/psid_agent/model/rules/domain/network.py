"""A network's configurations, indexed by what each node answers to."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, LocalSid, Locator, Policy, SegmentList
from psid_agent.model.findings import SRV6, Finding, NodePath, segment_list_path, warning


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

    def segment(self, position: int) -> Where:
        index = sorted(self.segment_list.segment)[position]
        return Where(self.where.node, self.where.path.entry("segment", "index", index))


class Owner(NamedTuple):
    """A node that an address is routed to, and its SID if the address is one."""

    node: str
    sid: LocalSid | None
    locator: Locator | None

    @property
    def where(self) -> Where:
        if self.sid:
            return Where(self.node, SRV6.entry("local-sid", "sid", self.sid.sid))
        assert self.locator is not None
        return Where(self.node, SRV6.entry("locator", "name", self.locator.name))


class Network:
    def __init__(self, configs: Mapping[str, Config]) -> None:
        self.configs = configs
        self._sids: dict[Address, list[Owner]] = defaultdict(list)
        self._locators = [(n, each) for n, c in configs.items() for each in c.srv6.locator.values()]
        for node, config in configs.items():
            for sid in config.srv6.local_sid.values():
                self._sids[sid.sid].append(Owner(node, sid, None))

    def routes(self) -> Iterator[Route]:
        for node, config in self.configs.items():
            for policy in config.policy.values():
                for path, segment_list in policy.segment_lists():
                    where = Where(
                        node, segment_list_path(policy.name, path.name, segment_list.name)
                    )
                    yield Route(where, policy, segment_list)

    def sid_owners(self, address: Address) -> list[Owner]:
        """The nodes that have this SID: several, if it is anycast."""
        return self._sids.get(address, [])

    def owners(self, address: Address) -> list[Owner]:
        """The nodes that have this SID, or else those with the longest locator that covers it."""
        if owners := self.sid_owners(address):
            return owners
        covering = [(node, each) for node, each in self._locators if each.prefix.covers(address)]
        longest = max((each.prefix.length for _, each in covering), default=0)
        return [Owner(node, None, each) for node, each in covering if each.prefix.length == longest]
