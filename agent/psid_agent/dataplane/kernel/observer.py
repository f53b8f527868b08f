"""Keeps the snapshot of the kernel fresh. An event only says which part to read again."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from enum import Flag, auto

from psid_agent.dataplane.kernel import links, mpls, neighbours, netlink, routes
from psid_agent.dataplane.kernel.neighbours import Neighbour
from psid_agent.dataplane.kernel.netlink import Listener, Message, Netlink
from psid_agent.dataplane.kernel.routes import Owner
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.model.addresses import Address, Prefix

# Links, neighbours, addresses, routes and rules of both families, MPLS routes, and nexthop objects.
_GROUPS = 1, 3, 5, 9, 7, 11, 8, 19, 27, 32
# Some changes send no event, such as a veth's peer turning GRO off.
_POLL_SECONDS = 1.0
_POLL_SHARE = 0.02  # of one core


class Changed(Flag):
    NOTHING = 0
    LINKS = auto()
    ROUTES = auto()  # of our own
    RULES = auto()
    FIRST_HOPS = auto()
    NEXT_HOPS = auto()
    NEIGHBOURS = auto()
    POLL = auto()
    ANYTHING = LINKS | ROUTES | RULES | FIRST_HOPS | NEXT_HOPS | NEIGHBOURS


_BY_FAMILY = {
    netlink.LINK: Changed.ANYTHING,  # Linux drops a link's routes with it, and need not say so
    netlink.ADDRESS: Changed.LINKS | Changed.ROUTES | Changed.FIRST_HOPS,
    netlink.RULE: Changed.RULES | Changed.FIRST_HOPS,
    netlink.NEXTHOP: Changed.FIRST_HOPS,
}


class Observer:
    def __init__(self, kernel: Netlink, owner: Owner, takes_xdp: Callable[[int], bool | None]):
        self._kernel, self._owner, self._takes_xdp = kernel, owner, takes_xdp
        self.listener = Listener(_GROUPS)
        self.links = Links({})
        self.next_hops: Collection[Neighbour] = ()  # those whose events are urgent
        self.poll_at = -math.inf
        self._first_hops: tuple[Collection[Address], int] | None = None
        self._legs: Mapping[Address, frozenset[int]] = {}
        self._covering: dict[int, set[Prefix]] = {}
        self._stale: Mapping[Neighbour, bytes] | None = None

    def look(self) -> Changed:
        """Take the events that have come. If some were lost, anything may have changed."""
        started, events = time.monotonic(), self.listener.drain()
        changed = Changed.ANYTHING if events is None else Changed.NOTHING
        for meaning in set(map(self._meaning, events or ())):
            changed |= meaning
        if started >= self.poll_at:
            changed |= Changed.POLL | Changed.FIRST_HOPS
        if changed & (Changed.LINKS | Changed.POLL):
            found = links.read(self._kernel, self._takes_xdp)
            self.links = self.links if found == self.links else found
        if Changed.FIRST_HOPS in changed and self._first_hops:
            self._resolve(*self._first_hops)
        if Changed.NEIGHBOURS in changed:
            self._stale = None
        if Changed.POLL in changed:
            self.poll_at = started + max(_POLL_SECONDS, (time.monotonic() - started) / _POLL_SHARE)
        return changed

    def legs(self, hops: Collection[Address], ingress: int) -> Mapping[Address, frozenset[int]]:
        """The interfaces towards each of `hops`, whose routes are watched from now on."""
        if (
            not self._first_hops
            or self._first_hops[0] is not hops
            or self._first_hops[1] != ingress
        ):
            known = self._legs if self._first_hops and self._first_hops[1] == ingress else {}
            self._first_hops, self._covering = (hops, ingress), {}
            self._resolve(hops, ingress, known)
        return self._legs

    def stale_neighbours(self) -> Mapping[Neighbour, bytes]:
        if self._stale is None:
            self._stale = neighbours.stale(self._kernel)
        return self._stale

    def _resolve(
        self,
        hops: Collection[Address],
        ingress: int,
        known: Mapping[Address, frozenset[int]] | None = None,
    ) -> None:
        found = {
            hop: known[hop] if known and hop in known else routes.legs(self._kernel, hop, ingress)
            for hop in hops
        }
        self._legs = self._legs if found == self._legs else found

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
        return changed | Changed.FIRST_HOPS if self._covers_a_hop(route.prefix) else changed

    def _covers_a_hop(self, prefix: Prefix) -> bool:
        if prefix.length not in self._covering:
            hops = (hop for hop in self._legs if prefix.length <= hop.bits)
            self._covering[prefix.length] = {Prefix.around(hop, prefix.length) for hop in hops}
        return prefix in self._covering[prefix.length]
