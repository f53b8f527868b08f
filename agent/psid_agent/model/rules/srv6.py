"""Rules for locators, local SIDs and the SRv6 PSID table."""

from collections.abc import Iterable, Iterator

from psid_agent.model.config import Config, LocalSid, Locator, Psid, Srv6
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
