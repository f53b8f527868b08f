"""Service SIDs: what follows a policy's segments, and selects a table at the egress."""

from dataclasses import replace
from enum import Enum, auto

from psid_agent.model import compression, labels, limits
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Config, Policy, Segment, SegmentList, ServiceLabel

# For each service SID, or None for no SID, the tenant and the prefix of the first route with it.
Uses = dict[Address | int | None, tuple[str, Prefix]]


class LastSid(Enum):
    """What a policy's traffic needs of the last SID of a list."""

    DECAPSULATES = auto()  # some of it has no service SID
    FORWARDS = auto()  # all of it has one, so this SID may be a transit node's
    UNKNOWN = auto()  # nothing is steered into the policy here


def last_sid(policy: Policy, used: Uses) -> LastSid:
    if policy.prefix or None in used or policy.binding_sid is not None:
        return LastSid.DECAPSULATES
    return LastSid.FORWARDS if used or policy.service_prefix else LastSid.UNKNOWN


def extended(segment_list: SegmentList, sid: Address | int) -> SegmentList:
    """The list that a packet with this service SID takes."""
    if isinstance(sid, int):
        index = max(segment_list.service_label, default=0) + 1
        stack = {**segment_list.service_label, index: ServiceLabel(index, sid)}
        return replace(segment_list, service_label=stack)
    index = max(segment_list.segment) + 1
    return replace(segment_list, segment={**segment_list.segment, index: Segment(index, sid, None)})


def sid_fault(whole: SegmentList) -> str | None:
    """Why an `extended` SRv6 list cannot be sent."""
    if (sid := whole.sids[-1]) in (whole.psid, whole.alternate_psid):
        return f"{sid} is its PSID, and a PSID is never a segment"
    if not sid.is_routable:
        return f"{sid} is not a routable unicast address"
    if fault := compression.fault(whole):
        return fault
    if len(whole.segment) > limits.SEGMENTS and len(compression.entries(whole)) > limits.SEGMENTS:
        return f"the SRH would have more than {limits.SEGMENTS} entries and a PSID"
    return None


def label_fault(whole: SegmentList, maximum_sid_depth: int) -> str | None:
    if (depth := len(labels.stack(whole))) > maximum_sid_depth:
        return f"that makes {depth} labels, and maximum-sid-depth is {maximum_sid_depth}"
    return None


def uses(config: Config) -> dict[str, Uses]:
    """By the name of the policy."""
    found: dict[str, Uses] = {name: {} for name in config.policy}
    for tenant in config.tenant.values():
        for route in tenant.route.values():
            if route.service_sid not in (known := found[route.policy]):
                known[route.service_sid] = tenant.name, route.prefix
    return found
