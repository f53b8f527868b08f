"""The routes and rules that lead what the node itself sends into the dataplane."""

import heapq
from collections.abc import Collection, Iterator, Mapping

from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.routes import Owner, Route, Rule, Target
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.plan.cache import cached, steady
from psid_agent.dataplane.plan.headend import CompiledList, Faults, Policies
from psid_agent.dataplane.plan.interfaces import SlowPath
from psid_agent.model.addresses import Address, Prefix

RULE_PRIORITY = 32_000  # just ahead of the main table
SAMPLED_PREFIXES = 1024  # each costs a lookup whenever a route over it changes

_UNROUTED = [Prefix.parse(text) for text in ("fe80::/10", "ff00::/8", "224.0.0.0/3")]
_LEAST_MTU = {32: 576, 128: 1280}

Room = Mapping[str, int]  # the inner MTU of each policy that has a valid path; 0 if unknown


@cached
def samples(policies: Policies) -> Collection[Address]:
    """An address in each of the widest steered prefixes, to ask Linux for its choice of source."""
    prefixes = (prefix for policy in policies.values() for prefix in policy.config.prefix)
    return set(map(_sample, heapq.nsmallest(SAMPLED_PREFIXES, prefixes, lambda p: (p.length, p))))


@cached
@steady
def room(policies: Policies, faults: Faults, link_mtus: Mapping[bytes, int]) -> Room:
    def of(lists: list[CompiledList]) -> int:
        known = (
            link_mtus[each.counters] - each.overhead for each in lists if each.counters in link_mtus
        )
        return min(known, default=0)

    steering = ((name, p.carrying(faults)) for name, p in policies.items() if p.prefixes)
    return {name: of(lists) for name, lists in steering if lists}


@cached
def steering_routes(
    policies: Policies,
    mtus: Room,
    sources: Mapping[Address, Address | None],
    links: Links,
    slow: SlowPath | None,
    owner: Owner,
) -> Mapping[Route, Target]:
    def targets(device: int) -> Iterator[tuple[Prefix, Target]]:
        yield from ((prefix, Target(routes.THROW)) for prefix in links.subnets.union(_UNROUTED))
        for name, policy in policies.items():
            for prefix in policy.config.prefix:
                if name not in mtus:
                    yield prefix, Target(routes.THROW)
                    continue
                mtu = mtus[name] and max(mtus[name], _LEAST_MTU[prefix.address.bits])
                yield prefix, Target(device=device, source=sources.get(_sample(prefix)), mtu=mtu)

    steered = targets(slow.near.index) if slow and _steers(policies) else ()
    return {Route(owner.steering_table, prefix, owner.metric): target for prefix, target in steered}


@cached
def rules(policies: Policies, slow: SlowPath | None, owner: Owner) -> Mapping[Rule, None]:
    """Packets from `lo` are the node's own; no other packet looks in the steering table."""
    return {
        Rule(family, RULE_PRIORITY, "lo", owner.steering_table, routes.STEERED_USERS): None
        for family in (routes.FAMILIES if slow and _steers(policies) else ())
    }


def _steers(policies: Policies) -> bool:
    return any(policy.prefixes for policy in policies.values())


def _sample(prefix: Prefix) -> Address:
    """From its middle, since the first address of a default route is none that could be sent to."""
    spare = prefix.address.bits - prefix.length
    offset = 1 << spare - 1 | 1 if spare > 2 else 0
    return Address((int(prefix.address) | offset).to_bytes(len(prefix.address)))
