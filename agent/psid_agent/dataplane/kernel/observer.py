"""Keeps the snapshot of the kernel fresh. An event only says which part to read again."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from enum import Flag, auto
from functools import partial
from typing import Generic, TypeVar

from psid_agent.dataplane.kernel import links, mpls, neighbours, netlink, routes
from psid_agent.dataplane.kernel.linux_tables import LinuxTables
from psid_agent.dataplane.kernel.neighbours import Neighbour
from psid_agent.dataplane.kernel.netlink import Listener, Message, Netlink
from psid_agent.dataplane.kernel.routes import Owner
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.model.addresses import Address, Prefix

_Answer = TypeVar("_Answer")

# Links, neighbours, addresses, routes and rules of both families, MPLS routes, nexthop objects,
# qdiscs, and the sysctls of both families.
_GROUPS = 1, 3, 5, 9, 7, 11, 8, 19, 27, 32, 4, 24, 25
# Some changes send no event, such as a veth's peer turning GRO off.
_POLL_SECONDS = 1.0
_POLL_SHARE = 0.02  # of one core


class Changed(Flag):
    NOTHING = 0
    LINKS = auto()
    ROUTES = auto()  # of our own
    RULES = auto()
    LOOKUPS = auto()
    NEXT_HOPS = auto()
    NEIGHBOURS = auto()
    POLL = auto()
    ANYTHING = LINKS | ROUTES | RULES | LOOKUPS | NEXT_HOPS | NEIGHBOURS


_BY_FAMILY = {
    netlink.LINK: Changed.ANYTHING,  # Linux drops a link's routes with it, and need not say so
    netlink.ADDRESS: Changed.LINKS | Changed.ROUTES | Changed.LOOKUPS,
    netlink.RULE: Changed.LINKS | Changed.RULES | Changed.LOOKUPS,
    netlink.QDISC: Changed.LINKS,
    netlink.NETCONF: Changed.LINKS,
    netlink.NEXTHOP: Changed.LOOKUPS,
}


class Lookups(Generic[_Answer]):
    """What the routing tables say of some addresses, as the same object while that is the same."""

    def __init__(self, ask: Callable[[Address], _Answer]) -> None:
        self._ask = ask
        self._addresses: Collection[Address] = ()
        self._answers: Mapping[Address, _Answer] = {}
        self._covering: dict[int, set[Prefix]] = {}

    def of(self, addresses: Collection[Address]) -> Mapping[Address, _Answer]:
        """The routes to `addresses` are watched from now on."""
        if addresses is not self._addresses:
            self._addresses, self._covering, known = addresses, {}, self._answers
            self._keep({a: known[a] if a in known else self._ask(a) for a in addresses})
        return self._answers

    def repeat(self) -> None:
        self._keep({address: self._ask(address) for address in self._addresses})

    def depends_on(self, prefix: Prefix) -> bool:
        if prefix.length not in self._covering:
            fitting = (each for each in self._addresses if prefix.length <= each.bits)
            self._covering[prefix.length] = {Prefix.around(each, prefix.length) for each in fitting}
        return prefix in self._covering[prefix.length]

    def _keep(self, answers: Mapping[Address, _Answer]) -> None:
        self._answers = self._answers if answers == self._answers else answers


class Observer:
    def __init__(self, kernel: Netlink, owner: Owner, xdp_features: Callable[[int], int]):
        self._kernel, self._owner, self._xdp_features = kernel, owner, xdp_features
        self.listener = Listener(_GROUPS)
        self.links = Links({})
        self.next_hops: Collection[Neighbour] = ()  # those whose events are urgent
        self.poll_at = -math.inf
        self.ingress = 0  # where the packets come in whose legs are looked up
        self.legs = Lookups(lambda hop: routes.legs(kernel, hop, self.ingress))
        self.sources = Lookups(partial(routes.source_for, kernel))
        self.tables = LinuxTables(kernel)
        self._stale: Mapping[Neighbour, bytes] | None = None

    def look(self) -> Changed:
        """Take the events that have come. If some were lost, anything may have changed."""
        started, events = time.monotonic(), self.listener.drain()
        self.tables.follow(events)
        changed = Changed.ANYTHING if events is None else Changed.NOTHING
        for meaning in set(map(self._meaning, events or ())):
            changed |= meaning
        if started >= self.poll_at:
            changed |= Changed.POLL | Changed.LOOKUPS
        if changed & (Changed.LINKS | Changed.POLL):
            found = links.read(self._kernel, self._xdp_features)
            self.links = self.links if found == self.links else found
        if Changed.LOOKUPS in changed:
            self.legs.repeat()
            self.sources.repeat()
        if Changed.NEIGHBOURS in changed:
            self._stale = None
        if Changed.POLL in changed:
            self.poll_at = started + max(_POLL_SECONDS, (time.monotonic() - started) / _POLL_SHARE)
        return changed

    def stale_neighbours(self) -> Mapping[Neighbour, bytes]:
        if self._stale is None:
            self._stale = neighbours.stale(self._kernel)
        return self._stale

    def _meaning(self, event: Message) -> Changed:
        family = event.type & ~3
        if family == netlink.NEIGHBOUR:
            is_urgent = self.next_hops and neighbours.of_message(event.body) in self.next_hops
            return Changed.NEIGHBOURS | Changed.NEXT_HOPS if is_urgent else Changed.NEIGHBOURS
        if family != netlink.ROUTE:
            return _BY_FAMILY.get(family, Changed.NOTHING)
        is_echo = event.sender == self._kernel.port
        if event.body[0] == mpls.AF_MPLS:
            is_foreign = event.body[5] != routes.PROTOCOL and not event.flags & netlink.REPLACE
            return Changed.NOTHING if is_echo or is_foreign else Changed.ROUTES
        _, route, _ = routes.parse(event.body)
        is_ours = not is_echo and self._owner.has(routes.PROTOCOL, route.metric)
        changed = Changed.ROUTES if is_ours else Changed.NOTHING
        is_used = self.legs.depends_on(route.prefix) or self.sources.depends_on(route.prefix)
        return changed | Changed.LOOKUPS if is_used else changed
