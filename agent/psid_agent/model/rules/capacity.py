"""A configuration fits the dataplane's tables."""

from collections.abc import Iterator

from psid_agent.model import limits
from psid_agent.model.config import Config
from psid_agent.model.findings import DATAPLANE, MPLS, SRV6, TOP, Finding


def check(config: Config, max_psids: int) -> Iterator[Finding]:
    policies, tenants = config.policy.values(), config.tenant.values()
    lists = sum(len(path.segment_list) for p in policies for path in p.candidate_path.values())
    labels = len(config.mpls.local_label) + sum(each.learned for each in config.mpls.psid.values())
    for path, what, count, limit in (
        (DATAPLANE, "interfaces", len(config.dataplane.interface), limits.INTERFACES),
        (
            SRV6,
            "local SIDs and locators",
            len(config.srv6.local_sid) + len(config.srv6.locator),
            limits.LOCAL_SIDS,
        ),
        (SRV6, "PSIDs", len(config.srv6.psid), max_psids),
        (MPLS, "PSIDs", len(config.mpls.psid), max_psids),
        (MPLS, "local labels and learned PSIDs", labels, limits.LOCAL_LABELS),
        (TOP, "policies", len(policies), limits.POLICIES),
        (TOP, "segment lists", lists, limits.SEGMENT_LISTS),
        (TOP, "steered prefixes", sum(len(p.prefix) for p in policies), limits.PREFIXES),
        (TOP, "tenants", len(tenants), limits.TENANTS),
        (TOP, "tenant routes", sum(len(t.route) for t in tenants), limits.TENANT_ROUTES),
    ):
        if count > limit:
            yield Finding(path, f"there are {count:,} {what}, and the limit is {limit:,}")
