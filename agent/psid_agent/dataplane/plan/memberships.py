"""Turns alternate PSIDs and protection groups into table entries."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.model import marking
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, LabelPsid, ProtectionGroup, Psid

Id = Address | int

# Cached one by one, so that an edit of one table does not walk the other.
_marked_srv6, _marked_mpls = cached(marking.marked), cached(marking.marked)


@dataclass(frozen=True)
class Memberships:
    entries: Entries
    periods: Mapping[Id, int]  # by the first PSID of each path that is counted here
    selectors: Mapping[int, ProtectionGroup]

    @property
    def lossless(self) -> list[int]:
        return [key for key, group in self.selectors.items() if group.is_lossless]


def of(config: Config) -> Memberships:
    srv6, mpls = config.srv6, config.mpls
    return _memberships(
        _marked_srv6(srv6.psid),
        _marked_mpls(mpls.psid),
        config.protection_group,
        *(srv6.p_flag_processing, srv6.intermediate_processing, mpls.intermediate_processing),
    )


def selector_key(group: ProtectionGroup) -> int:
    return layout.digest(group.name, *group.members, *["lossless"] * group.is_lossless)


@cached
def _memberships(
    srv6: list[Psid | LabelPsid],
    mpls: list[Psid | LabelPsid],
    groups: Mapping[str, ProtectionGroup],
    p_flag_processing: bool,
    srv6_transit: bool,
    mpls_transit: bool,
) -> Memberships:
    # A path that is not being counted has no periods, which would read as the loss of everything.
    counted = [each for each in srv6 if p_flag_processing and (srv6_transit or not each.learned)]
    counted += [each for each in mpls if mpls_transit or not each.learned]
    memberships: dict[Any, dict[str, Any]] = defaultdict(dict)
    selectors = {selector_key(group): group for group in groups.values()}
    for key, group in selectors.items():
        for member, psid in enumerate(group.members):
            memberships[psid] = {
                "selector": key,
                "member": member,
                "is_lossless": group.is_lossless,
                "hold_time": group.hold_time * 10**6,
                "is_revertive": group.revertive,
                "wait_to_restore": group.wait_to_restore * 10**9,
            }
    marking_periods = {}
    for each in counted:
        assert each.marking_period is not None
        key = marking_periods[each.id] = layout.digest(
            each.id, each.alternate_psid, each.marking_period
        )
        memberships[each.id]["marking"] = {"periods": key, "period": each.marking_period * 10**6}
        memberships[each.alternate_psid] = memberships[each.id] | {"is_alternate": True}
    entries = {
        _key(psid): layout.pack("membership", **fields) for psid, fields in memberships.items()
    }
    return Memberships(entries, marking_periods, selectors)


def _key(psid: Id) -> bytes:
    if isinstance(psid, int):
        return layout.pack("psid_key", label=psid)
    return layout.pack("psid_key", psid=layout.address(psid))
