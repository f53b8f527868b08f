"""Finds the next free PSID."""

import itertools

from psid_agent.model import labels, sids
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, Flavor, Pool
from psid_agent.model.findings import MPLS, SRV6, Finding, Refusal


class Exhausted(Refusal):
    """No PSID is left."""


def under_locator(config: Config, name: str) -> Address:
    srv6, path = config.srv6, SRV6.entry("locator", "name", name)
    if (locator := srv6.locator.get(name)) is None:
        raise Refusal([Finding(path, f"there is no locator {name!r}")])
    local = [m.sid for m in sids.matches(srv6.local_sid, srv6.locator, config.policy)]
    local = [each for each in local if locator.prefix.covers(each.sid)]
    lists = [each for policy in config.policy.values() for _, each in policy.segment_lists()]
    routed = [*(each.sid for each in local), *(sid for each in lists for sid in each.sids)]
    taken = {locator.function_of(sid) for sid in routed if locator.prefix.covers(sid)}

    size = 1 << locator.function_length
    reads_as_nodes = any(Flavor.NEXT_CSID in each.flavor for each in local)
    first = max(size // 8 * 7, 1) if reads_as_nodes else 1
    start = int(locator.prefix.address)
    functions = range(first, size)
    # FRR knows nothing of PSIDs, and hands its functions out upwards.
    for function in reversed(functions) if locator.learn_sids else functions:
        value = (start | function << locator.argument_length).to_bytes(16)
        if function not in taken and value not in srv6.psid:
            return Address(value)
    raise Exhausted(
        [Finding(path, f"all {size - first:,} functions of locator {name!r} are in use")]
    )


def from_pool(config: Config, pool: Pool) -> int:
    mpls = config.mpls
    above = max(mpls.srlb.upper_bound, mpls.srgb.upper_bound) + 1
    dynamic = itertools.chain(range(above, 1 << 20), range(16, above))
    candidates = {Pool.SRLB: mpls.srlb.labels, Pool.SRGB: mpls.srgb.labels}.get(pool, dynamic)
    taken = labels.local(mpls.local_label, config.policy).keys() | mpls.psid.keys()
    if pool is Pool.SRGB:  # what this node pushes from it belongs to other nodes
        lists = (each for policy in config.policy.values() for _, each in policy.segment_lists())
        taken |= {label for each in lists for label in labels.stack(each)}
    for label in candidates:
        if label not in taken and mpls.pool_of(label) is pool:
            return label
    raise Exhausted([Finding(MPLS, f"every label of the pool {pool} is in use")])
