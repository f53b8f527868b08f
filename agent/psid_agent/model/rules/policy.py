"""Rules for policies and their segment lists."""

from collections.abc import Iterator

from psid_agent.model import compression, limits, sids
from psid_agent.model.addresses import Address
from psid_agent.model.config import Behavior, Config, Policy, SegmentList
from psid_agent.model.findings import SRV6, Finding, NodePath, policy_path, segment_list_path
from psid_agent.model.reader import changed


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    for policy in changed(config.policy, since.policy if since else {}):
        yield from _policy(policy)
    yield from _psids_are_not_routed(config)
    yield from _binding_sids(config)
    if config.srv6.source_address is None:
        headend = next(
            (p for p in config.policy.values() if p.candidate_path and not p.is_mpls), None
        )
        if headend:
            yield Finding(
                SRV6 / "source-address",
                f"this must be set, because policy {headend.name!r} sends SRv6 packets",
            )


def _policy(policy: Policy) -> Iterator[Finding]:
    for path in policy.candidate_path.values():
        if len(path.segment_list) > limits.LISTS_PER_PATH:
            yield Finding(
                policy_path(policy.name).entry("candidate-path", "name", path.name),
                f"there are {len(path.segment_list)} segment lists, "
                f"and the limit is {limits.LISTS_PER_PATH}",
            )
    for path, segment_list in policy.segment_lists():
        where = segment_list_path(policy.name, path.name, segment_list.name)
        if mixture := _mixture(policy, segment_list):
            yield Finding(where, mixture)
        elif not policy.is_mpls:
            yield from _srv6_list(where, segment_list)
    if policy.binding_sid is not None and isinstance(policy.binding_sid, int) != policy.is_mpls:
        kind = "a label" if policy.is_mpls else "an SRv6 SID"
        yield Finding(
            policy_path(policy.name) / "binding-sid", f"this must be {kind}, like the segments"
        )


def _mixture(policy: Policy, segment_list: SegmentList) -> str | None:
    """What of the other data plane a segment list has."""
    if policy.is_mpls:
        foreign = {
            "a SID": segment_list.sids,
            "an IPv6 PSID": isinstance(segment_list.psid, Address),
            "reduced": segment_list.reduced,
            "compression": segment_list.compression.flavor,
        }
    else:
        foreign = {
            "a label": segment_list.labels or segment_list.service_label,
            "a label as its PSID": isinstance(segment_list.psid, int),
            "entropy-label": segment_list.entropy_label,
        }
    plane = "SR-MPLS" if policy.is_mpls else "SRv6"
    return next(
        (f"a list of an {plane} policy cannot have {what}" for what, has in foreign.items() if has),
        None,
    )


def _srv6_list(path: NodePath, segment_list: SegmentList) -> Iterator[Finding]:
    if fault := compression.fault(segment_list):
        yield Finding(path / "compression", fault)
    elif (depth := len(compression.entries(segment_list))) > limits.SEGMENTS:
        what = "containers" if segment_list.compression.flavor else "segments"
        yield Finding(
            path, f"there are {depth} {what}, and the limit is {limits.SEGMENTS} and a PSID"
        )
    for segment in segment_list.segment.values():
        if segment.sid and not segment.sid.is_routable:
            yield Finding(
                path.entry("segment", "index", segment.index) / "sid",
                f"{segment.sid} is not a routable unicast address",
            )


def _binding_sids(config: Config) -> Iterator[Finding]:
    bound = {policy.binding_sid for policy in config.policy.values()}
    for policy in config.policy.values():
        if not isinstance(sid := policy.binding_sid, Address):
            continue
        local, fault = config.srv6.local_sid.get(sid), None
        if local and local.behavior is not Behavior.END_B6_ENCAPS:
            fault = f"is a local SID with the behavior {local.behavior}"
        elif sid in config.srv6.psid:
            fault = "is a PSID, and a PSID is never used for routing"
        elif not sid.is_routable:
            fault = "is not a routable unicast address"
        elif sids.is_external(config.srv6.locator, sid):
            fault = "is under an external locator, whose SIDs Linux runs"
        elif any(each.sids[:1] == [sid] for _, each in policy.segment_lists()):
            fault = "is this policy's own first segment, which would loop"
        if fault:
            yield Finding(policy_path(policy.name) / "binding-sid", f"{sid} {fault}")
    for local in config.srv6.local_sid.values():
        is_bound = local.sid in bound or sids.is_external(config.srv6.locator, local.sid)
        if local.behavior is Behavior.END_B6_ENCAPS and not is_bound:
            message = f"end-b6-encaps needs a policy whose binding-sid is {local.sid}"
            yield Finding(SRV6.entry("local-sid", "sid", local.sid), message)


def _psids_are_not_routed(config: Config) -> Iterator[Finding]:
    lists = [(p, *pair) for p in config.policy.values() for pair in p.segment_lists()]
    psids = (psid for *_, each in lists for psid in (each.psid, each.alternate_psid))
    sent = {psid for psid in psids if isinstance(psid, Address)}
    for policy, path, segment_list in lists:
        names = policy.name, path.name, segment_list.name
        leaves = ("psid", segment_list.psid), ("alternate-psid", segment_list.alternate_psid)
        for leaf, psid in leaves:
            if psid in config.srv6.local_sid:
                yield Finding(
                    segment_list_path(*names) / leaf,
                    f"{psid} is also a local SID; a PSID is never used for routing",
                )
        for segment in segment_list.segment.values():
            if segment.sid in sent or segment.sid in config.srv6.psid:
                yield Finding(
                    segment_list_path(*names).entry("segment", "index", segment.index) / "sid",
                    f"{segment.sid} is a PSID, and a PSID is never a segment",
                )
