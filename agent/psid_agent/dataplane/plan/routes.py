"""The routes and rules that the agent adds to Linux's."""

from collections.abc import Iterator, Mapping

from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.routes import Owner, Route, Rule, Target
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.endpoint import LocalSids, Locators
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.dataplane.plan.interfaces import SlowPath
from psid_agent.model import sids
from psid_agent.model.addresses import Prefix

RULE_PRIORITY = 32_000  # just ahead of the main table

_UNROUTED = [Prefix.parse(text) for text in ("fe80::/10", "ff00::/8", "224.0.0.0/3")]


@cached
def for_sids(local_sids: LocalSids, locators: Locators, owner: Owner) -> Mapping[Route, Target]:
    # Or else unassigned SIDs would follow a default route, and come back.
    unreachable = (each.prefix for each in locators.values() if not each.external)
    # So that the kernel answers a ping.
    local = (Prefix.host(sid) for sid in local_sids if not sids.is_external(locators, sid))
    return {
        **{Route(routes.MAIN, p, owner.metric): Target(routes.UNREACHABLE) for p in unreachable},
        **{Route(routes.LOCAL, p, owner.metric): Target(routes.LOCAL_DELIVERY) for p in local},
    }


@cached
def for_steering(
    policies: Policies, links: Links, slow: SlowPath | None, owner: Owner
) -> Mapping[Route, Target]:
    """These lead what the node itself sends into the dataplane."""
    steered = _steered(policies, links, slow.near.index) if slow else ()
    return {Route(owner.steering_table, prefix, owner.metric): target for prefix, target in steered}


@cached
def rules(has_steering: bool, owner: Owner) -> Mapping[Rule, None]:
    """Packets from `lo` are the node's own; no other packet looks in the steering table."""
    families = routes.FAMILIES if has_steering else ()
    return {Rule(family, RULE_PRIORITY, "lo", owner.steering_table): None for family in families}


def _steered(policies: Policies, links: Links, device: int) -> Iterator[tuple[Prefix, Target]]:
    if prefixes := {prefix for policy in policies.values() for prefix in policy.config.prefix}:
        onward, inward = Target(routes.THROW), Target(device=device)
        yield from ((prefix, onward) for prefix in links.subnets.union(_UNROUTED) - prefixes)
        yield from ((prefix, inward) for prefix in prefixes)
