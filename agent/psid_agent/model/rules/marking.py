"""Rules for alternate PSIDs."""

from collections.abc import Iterator

from psid_agent.model import limits, marking
from psid_agent.model.addresses import Address
from psid_agent.model.config import Backend, Config, LabelPsid, Psid
from psid_agent.model.findings import TOP, Finding, psid_path, segment_list_path


def check(config: Config) -> Iterator[Finding]:
    entries = marking.marked_entries(config)
    firsts: dict[Address | int | None, Address | int] = {}
    for entry in entries:
        fault = _pair_fault(entry.id, entry.alternate_psid) or _entry_fault(config, entry)
        if (first := firsts.setdefault(entry.alternate_psid, entry.id)) != entry.id:
            fault = f"{entry.alternate_psid} is already the alternate of {first}"
        if fault:
            yield Finding(psid_path(entry.id) / "alternate-psid", fault)
    count = len(entries)
    for policy in config.policy.values():
        for path, each in policy.segment_lists():
            if each.alternate_psid is None:
                continue
            count += 1
            fault = _pair_fault(each.psid, each.alternate_psid)
            if isinstance(policy.binding_sid, int) and config.dataplane.backend is Backend.KERNEL:
                fault = "on the kernel backend, Linux switches a binding label and swaps no PSID"
            if fault:
                where = segment_list_path(policy.name, path.name, each.name)
                yield Finding(where / "alternate-psid", fault)
    if count > limits.MARKED_PATHS:
        yield Finding(
            TOP, f"there are {count:,} alternate PSIDs, and the limit is {limits.MARKED_PATHS:,}"
        )


def _pair_fault(psid: Address | int | None, alternate: Address | int | None) -> str | None:
    if psid is None:
        return "this needs a psid to alternate with"
    if isinstance(psid, int) != isinstance(alternate, int):
        return f"{psid} and {alternate} are not of one data plane"
    return f"{psid} cannot alternate with itself" if psid == alternate else None


def _entry_fault(config: Config, entry: Psid | LabelPsid) -> str | None:
    assert entry.alternate_psid is not None
    if (other := config.psid(entry.alternate_psid)) is None:
        return f"{entry.alternate_psid} needs an entry of its own in the PSID table"
    if other.alternate_psid is not None:
        return f"{other.id} has an alternate itself; only the first PSID of a path names one"
    if other.learned != entry.learned:
        return f"one of {entry.id} and {other.id} is learned, and the other is not"
    return None
