"""Rules for protected policies, protection groups and bidirectional paths."""

from collections.abc import Iterator

from psid_agent.model import limits
from psid_agent.model.addresses import Address
from psid_agent.model.config import Backend, BidirectionalPath, Config, Policy
from psid_agent.model.findings import TOP, Finding, policy_path


def check(config: Config) -> Iterator[Finding]:
    for policy in config.policy.values():
        if policy.protected and (fault := _policy_fault(policy)):
            yield Finding(policy_path(policy.name) / "protected", fault)
        if policy.numbered and not policy.protected:
            yield Finding(
                policy_path(policy.name) / "numbered",
                "only a protected policy has copies to number",
            )
    yield from _groups(config)
    yield from _bidirectional_paths(config)


def _policy_fault(policy: Policy) -> str | None:
    psids = [each.psid for _, each in policy.segment_lists()]
    if not 2 <= len(psids) <= limits.MEMBERS:
        return f"this needs 2 to {limits.MEMBERS} segment lists, and there are {len(psids)}"
    if None in psids or len(set(psids)) < len(psids):
        return "each segment list needs a PSID of its own"
    if isinstance(policy.binding_sid, int):
        return "Linux cannot put labels on a copy of a labelled packet, so there is no binding-sid"
    return None


def _groups(config: Config) -> Iterator[Finding]:
    owners: dict[Address | int, str] = {}
    for group in config.protection_group.values():
        path = TOP.entry("protection-group", "name", group.name)
        if (count := len(group.members)) > limits.MEMBERS:
            yield Finding(path, f"there are {count} members, and the limit is {limits.MEMBERS}")
        if group.primary in group.secondary:
            yield Finding(path, f"{group.primary} is both the primary and a secondary")
        has_labels = any(isinstance(member, int) for member in group.members)
        if group.is_lossless and has_labels and config.dataplane.backend is Backend.KERNEL:
            yield Finding(
                path / "mode",
                "on the kernel backend, Linux pops the labels and cannot remove a copy's number",
            )
        for member in group.members:
            if fault := _ownership_fault(config, member):
                yield Finding(path, fault)
            elif (entry := config.psid(member)) is not None:
                for psid in filter(None, (member, entry.alternate_psid)):
                    if (owner := owners.setdefault(psid, group.name)) != group.name:
                        yield Finding(path, f"{psid} is already in the group {owner!r}")
                if entry.alternate_psid in group.members:
                    message = f"{entry.alternate_psid} is the same path as {member}; leave it out"
                    yield Finding(path, message)
    if (count := len(config.protection_group)) > limits.GROUPS:
        message = f"there are {count:,} protection groups, and the limit is {limits.GROUPS:,}"
        yield Finding(TOP, message)
    if (
        count := sum(g.is_lossless for g in config.protection_group.values())
    ) > limits.LOSSLESS_GROUPS:
        yield Finding(
            TOP, f"there are {count:,} lossless groups, and the limit is {limits.LOSSLESS_GROUPS:,}"
        )


def _ownership_fault(config: Config, psid: Address | int) -> str | None:
    if (entry := config.psid(psid)) is None:
        return f"{psid} is not in the PSID table"
    if entry.learned:
        return f"{psid} is learned, so this node is not its egress"
    if isinstance(psid, Address) and not config.srv6.p_flag_processing:
        return f"{psid} is never seen while p-flag-processing is false"
    return None


def _bidirectional_paths(config: Config) -> Iterator[Finding]:
    probed = {session.policy for session in config.stamp.session.values()}
    owners: dict[object, str] = {}
    for each in config.bidirectional_path.values():
        fault = _forward_fault(config, each) or _ownership_fault(config, each.reverse_psid)
        if not fault and each.policy not in probed:
            fault = f"policy {each.policy!r} needs a STAMP session, by which a fault is found"
        for part, what in ((each.forward, "segment list"), (each.reverse_psid, "reverse-psid")):
            if (owner := owners.setdefault(part, each.name)) != each.name:
                fault = f"its {what} already belongs to the bidirectional path {owner!r}"
        if fault:
            yield Finding(TOP.entry("bidirectional-path", "name", each.name), fault)


def _forward_fault(config: Config, path: BidirectionalPath) -> str | None:
    named = "/".join(map(repr, path.forward))
    if (forward := config.segment_list(*path.forward)) is None:
        return f"there is no segment list {named}"
    if forward.psid is None:
        return f"the segment list {named} has no PSID"
    if isinstance(forward.psid, int) != isinstance(path.reverse_psid, int):
        return f"{forward.psid} and {path.reverse_psid} are not of one data plane"
    return None
