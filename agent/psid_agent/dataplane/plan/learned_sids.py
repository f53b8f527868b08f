"""The SIDs that Linux runs under the locators that have learn-sids."""

from collections.abc import Mapping
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.seg6 import LinuxSid
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.endpoint import Locators
from psid_agent.model.addresses import Prefix
from psid_agent.model.config import Srv6

_BEHAVIORS = layout.enumerators("behavior")
_FLAVORS = layout.enumerators("flavor")


class LearnedSid(NamedTuple):
    sid: LinuxSid
    locator: str
    clashes: bool  # with a PSID


LearnedSids = Mapping[Prefix, LearnedSid]

_NONE: LearnedSids = {}  # always the same, so that what follows stays cached


@cached
def are_wanted(locators: Locators) -> bool:
    return any(each.learn_sids for each in locators.values())


@cached
def of(srv6: Srv6, sids: Mapping[Prefix, LinuxSid]) -> LearnedSids:
    longest_first = sorted(srv6.locator.values(), key=lambda each: -each.prefix.length)
    found = {}
    for prefix, sid in sorted(sids.items()):
        fitting = (each for each in longest_first if each.prefix.length <= prefix.length)
        locator = next((each for each in fitting if each.prefix.covers(prefix.address)), None)
        if locator and locator.learn_sids:
            found[prefix] = LearnedSid(sid, locator.name, prefix.address in srv6.psid)
    return found or _NONE


@cached
def entries(configured: Entries, learned: LearnedSids) -> Entries:
    """For `local_sids`."""
    found = dict(configured)
    for prefix, (sid, _, clashes) in learned.items():
        # The programs drop what is addressed to a PSID, unless a SID has that very address.
        for matched in (prefix, Prefix.host(prefix.address)) if clashes else (prefix,):
            found[layout.prefix_key(matched)] = layout.pack(
                "local_sid",
                behavior=_BEHAVIORS.get(sid.behavior, _BEHAVIORS["end"]),
                flavors=sum(_FLAVORS.get(flavor, 0) for flavor in sid.flavors),
                block_length=sid.block_length,
                csid_length=sid.csid_length,
                is_prefix=matched.length < 128,
                is_external=True,
            )
    return found
