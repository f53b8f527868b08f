"""Rules for label blocks, local labels, the MPLS PSID table, and the labels that policies push."""

from collections.abc import Iterator, Mapping

from psid_agent.model import labels
from psid_agent.model.config import (
    Action,
    Backend,
    Config,
    LabelPsid,
    LocalLabel,
    Mpls,
    Policy,
    Pool,
    SegmentList,
)
from psid_agent.model.findings import (
    MPLS,
    TOP,
    Finding,
    NodePath,
    policy_path,
    segment_list_path,
    warning,
)
from psid_agent.model.reader import changed

_LINUX = "Linux's MPLS, which the kernel backend uses,"


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    mpls = config.mpls
    if faults := list(_blocks(mpls)):
        yield from faults
    else:
        same_blocks = since and (since.mpls.srlb, since.mpls.srgb) == (mpls.srlb, mpls.srgb)
        for psid in changed(mpls.psid, since.mpls.psid if since and same_blocks else {}):
            if fault := _psid_fault(mpls, psid):
                yield Finding(MPLS.entry("psid", "id", psid.id), fault)
    own = labels.local(mpls.local_label, config.policy)
    for label in own.keys() & mpls.psid.keys():
        yield Finding(MPLS.entry("psid", "id", label), f"{label} is also a local label")
    bound = {policy.binding_sid for policy in config.policy.values()}
    for entry in mpls.local_label.values():
        if fault := _label_fault(entry, entry.label in bound, config.dataplane.backend):
            yield Finding(MPLS.entry("local-label", "label", entry.label), fault)
    yield from _bindings(config, own)
    for named in config.oam.psid_path.values():
        if named.headend.bits != named.endpoint.bits:
            where = (TOP / "oam").entry("psid-path", "psid", named.psid) / "endpoint"
            yield Finding(where, f"{named.headend} and {named.endpoint} are not of one family")
    for policy in config.policy.values():
        for path, segment_list in policy.segment_lists():
            if segment_list.labels:
                where = segment_list_path(policy.name, path.name, segment_list.name)
                yield from _label_list(where, segment_list, mpls, own)


def _blocks(mpls: Mpls) -> Iterator[Finding]:
    for name, block in (("srlb", mpls.srlb), ("srgb", mpls.srgb)):
        if not block.labels:
            yield Finding(MPLS / name, f"{block} is empty: the lower bound is above the upper")
    if max(mpls.srlb.lower_bound, mpls.srgb.lower_bound) <= min(
        mpls.srlb.upper_bound, mpls.srgb.upper_bound
    ):
        yield Finding(MPLS / "srlb", f"the SRLB ({mpls.srlb}) overlaps the SRGB ({mpls.srgb})")


def _psid_fault(mpls: Mpls, psid: LabelPsid) -> str | None:
    if psid.learned and psid.pool is not Pool.SRGB:
        return f"only a PSID of the pool srgb can be learned; one of {psid.pool} is local to its egress"
    if (actual := mpls.pool_of(psid.id)) is not psid.pool:
        blocks = f"the SRLB is {mpls.srlb}, the SRGB {mpls.srgb}"
        return f"{psid.id} lies in the pool {actual}, and not in {psid.pool} ({blocks})"
    return None


def _label_fault(entry: LocalLabel, is_bound: bool, backend: Backend) -> str | None:
    hop = entry.next_hop
    if (hop or entry.action is Action.SWAP) and not (hop.interface and hop.address):
        return "this needs a next-hop with an interface and an address"
    if (entry.out_label is not None) != (entry.action is Action.SWAP):
        return "swap needs an out-label, and no other action has one"
    if hop and entry.action not in (Action.POP, Action.SWAP):
        return f"{entry.action} has no next-hop"
    if entry.table and (hop or entry.action is not Action.POP):
        return "table is for pop without a next-hop"
    if entry.action is Action.BINDING and not is_bound:
        return f"binding needs a policy whose binding-sid is {entry.label}"
    if entry.action is Action.TIMESTAMP and backend is Backend.KERNEL:
        return f"{_LINUX} has no Timestamp Label"
    if entry.table and backend is Backend.KERNEL:
        return f"{_LINUX} cannot choose a table"
    return None


def _bindings(config: Config, own: Mapping[int, LocalLabel]) -> Iterator[Finding]:
    for policy in config.policy.values():
        if not isinstance(label := policy.binding_sid, int):
            continue
        fault = None
        if own[label].action is not Action.BINDING:
            fault = f"{label} is a local label with the action {own[label].action}"
        elif any(each.labels[:1] == [label] for _, each in policy.segment_lists()):
            fault = f"{label} is this policy's own first segment, which would loop"
        elif config.dataplane.backend is Backend.KERNEL:
            fault = _linux_binding_fault(policy, own)
        if fault:
            yield Finding(policy_path(policy.name) / "binding-sid", fault)


def _linux_binding_fault(policy: Policy, own: Mapping[int, LocalLabel]) -> str | None:
    if any(len(path.segment_list) > 1 for path in policy.candidate_path.values()):
        return f"{_LINUX} cannot spread a binding label over weighted segment lists"
    for _, each in policy.segment_lists():
        if each.entropy_label:
            return f"{_LINUX} cannot push an entropy label"
        if labels.leaving(each.labels, own)[0] is None:
            return f"{_LINUX} cannot go from one binding label to another on the same node"
    return None


def _label_list(
    path: NodePath, segment_list: SegmentList, mpls: Mpls, own: Mapping[int, LocalLabel]
) -> Iterator[Finding]:
    if (depth := len(labels.stack(segment_list))) > mpls.maximum_sid_depth:
        parts = {
            "segments": len(segment_list.labels),
            "PSID": segment_list.psid is not None,
            "for entropy": 2 * segment_list.entropy_label,
            "for services": len(segment_list.service_label),
        }
        detail = ", ".join(f"{count:d} {what}" for what, count in parts.items() if count)
        limit = f"maximum-sid-depth is {mpls.maximum_sid_depth}"
        yield Finding(path, f"this pushes {depth} labels ({detail}), and {limit}")
    if labels.leaving(segment_list.labels, own)[0] is labels.NOWHERE:
        yield warning(
            path, "no local-label says where its first label goes, so the list is invalid"
        )
