"""Rules for service SIDs, and for the policies that learned routes may use."""

from collections.abc import Iterator

from psid_agent.model import compression, limits, services
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Config, Policy
from psid_agent.model.findings import TOP, Finding, policy_path, route_path


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    if not since or config.policy is not since.policy:
        yield from _service_prefixes(config)
    if since and _inputs(config) == _inputs(since):
        return
    uses, before = services.uses(config), _checked(config, since)
    pairs = 0
    for name, policy in config.policy.items():
        sids = {sid: first for sid, first in uses[name].items() if sid is not None}
        pairs += len(sids) * sum(1 for _ in policy.segment_lists()) if sids else 0
        for sid, (tenant, prefix) in sids.items():
            if sid in config.srv6.psid:
                fault: str | None = f"{sid} is a PSID, and a PSID is never a segment"
            else:
                fault = None if sid in before.get(name, ()) else _fault(config, policy, sid)
            if fault:
                yield Finding(route_path(tenant, prefix) / "service-sid", fault)
    if pairs > limits.SERVICE_LISTS:
        what = "pairs of a service SID and a segment list"
        yield Finding(TOP, f"there are {pairs:,} {what}, and the limit is {limits.SERVICE_LISTS:,}")


def _inputs(config: Config) -> list[int]:
    parts = config.tenant, config.policy, config.srv6.psid
    return [*map(id, parts), config.mpls.maximum_sid_depth]


def _checked(config: Config, since: Config | None) -> dict[str, services.Uses]:
    """The uses that were valid, of the policies that have not changed."""
    if not since or since.mpls.maximum_sid_depth != config.mpls.maximum_sid_depth:
        return {}
    uses = services.uses(since).items()
    return {name: each for name, each in uses if config.policy.get(name) is since.policy[name]}


def _fault(config: Config, policy: Policy, sid: Address | int) -> str | None:
    for path, each in policy.segment_lists():
        if isinstance(sid, int) != policy.is_mpls:
            kind = "a label" if policy.is_mpls else "an SRv6 SID"
            return f"this must be {kind}, like the segments of policy {policy.name!r}"
        whole = services.extended(each, sid)
        if policy.is_mpls:
            fault = services.label_fault(whole, config.mpls.maximum_sid_depth)
        else:  # a list that is at fault by itself has its own finding
            fault = services.sid_fault(whole) if each.sids and not compression.fault(each) else None
        if fault:
            return (
                f"this cannot follow the list {path.name}/{each.name} of {policy.name!r}: {fault}"
            )
    return None


def _service_prefixes(config: Config) -> Iterator[Finding]:
    owners: dict[tuple[int | None, Prefix], str] = {}
    for policy in config.policy.values():
        for prefix in sorted(policy.service_prefix):
            path = policy_path(policy.name).entry("service-prefix", ".", prefix)
            if policy.is_mpls:
                yield Finding(path, "learned routes have SRv6 SIDs, and this policy is SR-MPLS")
            elif (owner := owners.setdefault((policy.color, prefix), policy.name)) != policy.name:
                color = f"color {policy.color}" if policy.color else "no color"
                yield Finding(path, f"policy {owner!r} already takes {prefix} with {color}")
