"""Rules for locators, local SIDs and the SRv6 PSID table."""

from collections.abc import Iterable, Iterator

from psid_agent.model import sids
from psid_agent.model.config import (
    CSID_FLAVORS,
    Behavior,
    Config,
    Flavor,
    LocalSid,
    Locator,
    Psid,
    Srv6,
)
from psid_agent.model.findings import SRV6, Finding, warning
from psid_agent.model.reader import changed

_O_FLAG = 0x20
_FLAGS_IN_USE = 0xF8


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    srv6 = config.srv6
    yield from _switches(srv6)
    for locator in srv6.locator.values():
        yield from _locator(locator)
    for local_sid in srv6.local_sid.values():
        yield from _local_sid(srv6, local_sid)
    same_locators = since is not None and since.srv6.locator == srv6.locator
    before = since.srv6.psid if since and same_locators else {}
    yield from _psids(srv6, changed(srv6.psid, before))


def _switches(srv6: Srv6) -> Iterator[Finding]:
    if (mask := srv6.p_flag_mask) & _FLAGS_IN_USE:
        use = "is the O-flag of RFC 9259" if mask == _O_FLAG else "has a meaning in Linux and VPP"
        yield warning(SRV6 / "p-flag-bit", f"bit {srv6.p_flag_bit} (mask {mask:#04x}) {use}")
    if srv6.intermediate_processing and not srv6.p_flag_processing:
        yield warning(
            SRV6 / "intermediate-processing", "this has no effect while p-flag-processing is false"
        )
    if srv6.source_address and not srv6.source_address.is_routable:
        yield Finding(
            SRV6 / "source-address", f"{srv6.source_address} is not a routable unicast address"
        )


def _locator(locator: Locator) -> Iterator[Finding]:
    path = SRV6.entry("locator", "name", locator.name)
    if not locator.prefix.address.is_routable:
        yield Finding(path / "prefix", f"{locator.prefix} is not a routable unicast prefix")
    if locator.learn_sids and not locator.external:
        yield Finding(path / "learn-sids", "only an external locator has SIDs to learn")
    if locator.argument_length < 0:
        yield Finding(
            path,
            f"a /{locator.prefix.length} locator and a {locator.function_length}-bit function "
            "do not fit in 128 bits",
        )


def _local_sid(srv6: Srv6, local_sid: LocalSid) -> Iterator[Finding]:
    sid = local_sid.sid
    path = SRV6.entry("local-sid", "sid", sid)
    if not sid.is_routable:
        yield Finding(path, f"{sid} is not a routable unicast address")
    locator = srv6.locator.get(local_sid.locator or "")
    if locator and not locator.prefix.covers(sid):
        yield Finding(path, f"{sid} is outside locator {locator.name!r} ({locator.prefix})")
    if sid in srv6.psid:
        yield Finding(
            SRV6.entry("psid", "id", sid),
            f"{sid} is also a local SID; a PSID is never used for routing",
        )
    if local_sid.flavor & CSID_FLAVORS and (fault := _csid_fault(local_sid, locator)):
        yield Finding(path, fault)
    if not sids.is_external(srv6.locator, sid):
        yield from (Finding(path, fault) for fault in _parameter_faults(local_sid))


def _csid_fault(local_sid: LocalSid, locator: Locator | None) -> str | None:
    if local_sid.flavor >= CSID_FLAVORS:
        return "a SID has next-csid or replace-csid, and not both"
    if locator is None:
        return "a CSID flavor needs the SID's locator, for the lengths of its parts"
    if locator.argument_length < 0:
        return None  # the locator's own error
    if int(local_sid.sid) & (1 << locator.argument_length) - 1:
        return f"{local_sid.sid} has bits set after its function, where the argument goes"
    length = sids.significant_length(local_sid, locator) - locator.block_length
    if locator.block_length > locator.prefix.length or length <= 0:
        return f"the {locator.block_length}-bit block of {locator.name!r} leaves no room for a CSID"
    if Flavor.REPLACE_CSID in local_sid.flavor:
        if length not in (16, 32):
            return f"replace-csid needs a CSID of 16 or 32 bits, and this one has {length}"
        if locator.block_length + length > 125:
            return "replace-csid needs the last 3 bits for its index"
    return None


def _parameter_faults(local_sid: LocalSid) -> Iterator[str]:
    behavior, next_hop = local_sid.behavior, local_sid.next_hop
    if behavior is Behavior.END_X:
        if not (next_hop.interface and next_hop.address and next_hop.address.bits == 128):
            yield "end-x needs a next-hop with an interface and an IPv6 address"
    elif next_hop:
        yield f"next-hop is for end-x, and has no meaning for {behavior}"
    if behavior not in (Behavior.END, Behavior.END_X):
        for flavor in sorted(local_sid.flavor - CSID_FLAVORS):
            yield f"{behavior} has no {flavor} flavor"
    decapsulates = behavior.must_be_last or (
        behavior is Behavior.END and Flavor.USD in local_sid.flavor
    )
    if local_sid.table and not decapsulates:
        yield "table is for the end-dt behaviors, and for end with the usd flavor"


def _psids(srv6: Srv6, psids: Iterable[Psid]) -> Iterator[Finding]:
    # Worked out once for each locator, since this loop may run 262,144 times.
    shapes = {
        name: (int(locator.prefix.address), _function_mask(locator))
        for name, locator in srv6.locator.items()
        if locator.argument_length >= 0
    }
    for psid in psids:
        if psid.locator in shapes:
            loc, function = shapes[psid.locator]
            value = int.from_bytes(psid.id)
            if value & ~function != loc or not value & function or psid.learned:
                fault = _structure_fault(psid, srv6.locator[psid.locator])
                yield Finding(SRV6.entry("psid", "id", psid.id), fault)


def _function_mask(locator: Locator) -> int:
    return ((1 << locator.function_length) - 1) << locator.argument_length


def _structure_fault(psid: Psid, locator: Locator) -> str:
    named = f"locator {locator.name!r} ({locator.prefix})"
    if psid.learned:
        return f"a learned PSID belongs to another node, so it cannot be under {named}"
    if not locator.prefix.covers(psid.id):
        return f"{psid.id} is outside {named}"
    if not int(psid.id) & _function_mask(locator):
        return f"{psid.id} has no function: the {locator.function_length} bits after {named} are 0"
    return (
        f"{psid.id} has bits set after the {locator.function_length}-bit function of {named}; "
        "a PSID's argument is 0"
    )
