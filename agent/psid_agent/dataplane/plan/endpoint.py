"""Turns local SIDs, and the domain's boundary, into table entries."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.plan import adjacency
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.model import sids
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Dataplane, Flavor, LocalSid, Locator, Role

LocalSids = Mapping[Address, LocalSid]
Locators = Mapping[str, Locator]

_BEHAVIORS = layout.enumerators("behavior")
_FLAVORS = layout.enumerators("flavor")
_GUARDS = {name: bytes([value]) for name, value in layout.enumerators("guard").items()}


@cached
def local_sid_entries(local_sids: LocalSids, locators: Locators, policies: Policies) -> Entries:
    bound = {policy.config.binding_sid: policy.id for policy in policies.values()}
    entries = {
        layout.prefix_key(locator.prefix): layout.pack(
            "local_sid",
            is_prefix=True,
            is_external=locator.external,
            behavior=0 if locator.external else _BEHAVIORS["unassigned"],
        )
        for locator in locators.values()
    }
    for match in _matches(local_sids, locators, policies):
        sid = match.sid
        entries[layout.prefix_key(match.prefix)] = layout.pack(
            "local_sid",
            via=adjacency.via(sid.next_hop, sid.table),
            policy=bound.get(sid.sid, 0),
            t2=layout.timestamping(sid.timestamp),
            behavior=_BEHAVIORS[sid.behavior],
            flavors=sum(_FLAVORS[flavor] for flavor in sid.flavor),
            block_length=match.block_length,
            csid_length=match.csid_length,
            is_prefix=match.prefix.length < 128,
            is_external=sids.is_external(locators, sid.sid),
        )
    return entries


@cached
def sid_block(entries: Entries) -> dict[str, Any]:
    keys = [layout.unpack("prefix", key) for key in entries]
    addresses = [bytes(layout.ffi.buffer(key.address.words)) for key in keys]
    return _block_around(addresses, min((key.length - 32 for key in keys), default=128))


@cached
def psid_block(psids: Collection[Address]) -> dict[str, Any]:
    return _block_around(psids, 128)


@cached
def own_ipv4(links: Links) -> int:
    return sum({1 << int(each) % 64 for each in links.addresses if each.bits == 32})


@cached
def shifts_csids(local_sids: LocalSids) -> bool:
    return any(Flavor.NEXT_CSID in sid.flavor for sid in local_sids.values())


def _block_around(addresses: Collection[bytes], longest: int) -> dict[str, Any]:
    """The fields of a `struct block`."""
    first, last = (int.from_bytes(end(addresses, default=b"")) for end in (min, max))
    mask = (1 << 128) - (1 << max((first ^ last).bit_length(), 128 - longest))
    return {
        "address": layout.address(Address.from_int(first)),
        "mask": layout.address(Address.from_int(mask)),
    }


@cached
def sid_space_entries(
    dataplane: Dataplane,
    blocks: frozenset[Prefix],
    local_sids: LocalSids,
    locators: Locators,
    policies: Policies,
    links: Links,
) -> Entries:
    """What edge interfaces keep outsiders from. Of equal prefixes, the one named last stands."""
    if not any(interface.role is Role.EDGE for interface in dataplane.interface.values()):
        return {}
    implied = [
        Prefix.around(each.prefix.address, min(each.block_length, each.prefix.length))
        for each in locators.values()
    ]
    steered = [prefix for policy in policies.values() for prefix in policy.config.prefix]
    lists = [each.config for policy in policies.values() for each in policy.all_lists()]
    written = (sid for each in lists for sid in (*each.sids, each.psid, each.alternate_psid))
    named = [sid for sid in written if isinstance(sid, Address)]
    guards = {
        **dict.fromkeys([] if blocks else implied, "tunnels"),
        **dict.fromkeys([] if blocks else [*steered, *links.subnets], "none"),
        **dict.fromkeys([*blocks, *(each.prefix for each in locators.values())], "all"),
        **dict.fromkeys(map(Prefix.host, links.addresses), "none"),
        **dict.fromkeys(map(Prefix.host, named), "all"),
        **dict.fromkeys((m.prefix for m in _matches(local_sids, locators, policies)), "all"),
    }
    return {layout.prefix_key(prefix): _GUARDS[guard] for prefix, guard in guards.items()}


def _matches(local_sids: LocalSids, locators: Locators, policies: Policies) -> Iterator[sids.Match]:
    return sids.matches(local_sids, locators, {name: p.config for name, p in policies.items()})
