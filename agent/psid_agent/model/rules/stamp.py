"""Rules for STAMP profiles, sessions and the reflector."""

import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping

from psid_agent.model import compression, limits, probes
from psid_agent.model.config import Config, Profile, Reflector, ReflectorMode
from psid_agent.model.findings import STAMP, Finding, Severity
from psid_agent.model.probes import Probe
from psid_agent.model.services import LastSid

_STAMP_PORT = 862
# T2 goes where the sender leaves zeros.
_T2_OFFSETS = {"unauthenticated": range(16, 37), "authenticated": range(28, 89)}


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    for profile in config.stamp.profile.values():
        yield from _profile(profile)
    if config.stamp.reflector:
        yield from _reflector(config.stamp.reflector, config.stamp.profile)
    is_unchanged = since and all(map(operator.is_, probes.inputs(config), probes.inputs(since)))
    if is_unchanged and since and since.mpls.maximum_sid_depth == config.mpls.maximum_sid_depth:
        return
    owners: dict[str, str] = {}
    faults: dict[str, str] = {}
    for session in config.stamp.session.values():
        if (owner := owners.setdefault(session.policy, session.name)) != session.name:
            faults[session.name] = f"policy {session.policy!r} already has the session {owner!r}"
    every = list(probes.of(config))
    for probe in every:
        if fault := _fault(probe, config.mpls.maximum_sid_depth):
            faults.setdefault(probe.session.name, fault)
    for name, fault in faults.items():
        yield Finding(STAMP.entry("session", "name", name), fault)
    yield from _blind_spots(every)
    if len(every) > limits.PROBES:
        message = f"{len(every):,} segment lists are probed, and the limit is {limits.PROBES:,}"
        yield Finding(STAMP, message)


def _blind_spots(every: list[Probe]) -> Iterator[Finding]:
    by_session: dict[str, list[Probe]] = defaultdict(list)
    for probe in every:
        by_session[probe.session.name].append(probe)
    for name, probed in by_session.items():
        path, first = STAMP.entry("session", "name", name), probed[0]
        is_plain = first.session.reflector is None and not first.session.is_two_way
        if is_plain and any(p.way_back and _is_cut_short(p) for p in probed):
            message = "without a reflector, probes with a way back test no last SID and no PSID"
            yield Finding(path, message, Severity.WARNING)
        if first.session.is_two_way and first.session.reflector is None and _ends_in_transit(first):
            message = (
                "this policy's traffic has service SIDs, so its last SID may not decapsulate a "
                "probe; name a SID that does as the reflector"
            )
            yield Finding(path, message, Severity.WARNING)
        ways: dict[tuple[object, ...], str] = {}
        for probe in probed:
            other = ways.setdefault(tuple(probe.way_back), probe.names[1])
            if other != probe.names[1]:
                message = (
                    f"the probes of {other!r} and {probe.names[1]!r} return "
                    f"{'over the same segments' if probe.way_back else 'by IP'}, so one failure "
                    "there takes both down; give each list a bidirectional-path"
                )
                yield Finding(path, message, Severity.WARNING)
                break


def _ends_in_transit(probe: Probe) -> bool:
    return probe.last_sid is LastSid.FORWARDS and bool(probe.segment_list.sids)


def _is_cut_short(probe: Probe) -> bool:
    return bool(probe.segment_list.sids or probe.segment_list.psid)


def _profile(profile: Profile) -> Iterator[Finding]:
    path, loss = STAMP.entry("profile", "name", profile.name), profile.loss_threshold
    mode = "authenticated" if profile.is_authenticated else "unauthenticated"
    if profile.t2_offset not in (room := _T2_OFFSETS[mode]):
        message = f"an {mode} probe has room for T2 at offsets {room[0]} to {room[-1]}"
        yield Finding(path / "timestamp" / "offset", message)
    if profile.key and profile.key_file:
        yield Finding(path / "key-file", "a profile has a key or a key-file, not both")
    if loss.lost and loss.lost > loss.window:
        yield Finding(path / "loss-threshold", f"{loss.lost} of {loss.window} cannot be lost")
    if profile.patience > (most := limits.PROBE_WINDOW - loss.window):
        message = f"this spans {profile.patience:,} intervals, and the limit is {most}"
        yield Finding(path / "timeout", message)


def _reflector(reflector: Reflector, profiles: Mapping[str, Profile]) -> Iterator[Finding]:
    path = STAMP / "reflector"
    if reflector.key_profile and not profiles[reflector.key_profile].is_authenticated:
        message = f"the profile {reflector.key_profile!r} has neither a key nor a key-file"
        yield Finding(path / "key-profile", message)
    if not reflector.allow:
        yield Finding(path, "with no prefix in allow, it answers nobody", Severity.WARNING)
    if (count := len(reflector.allow)) > limits.ALLOWED_PREFIXES:
        message = f"allow has {count:,} prefixes, and the limit is {limits.ALLOWED_PREFIXES:,}"
        yield Finding(path, message)


def _loopback_fault(probe: Probe, named: str) -> str | None:
    session = probe.session
    if probe.bidirectional and probe.segment_list.sids and session.reflector is None:
        return f"{named} is bidirectional, and needs a reflector to turn back at"
    for leaf, is_set in (
        ("reflector-address", session.reflector_address),
        ("reflector-port", session.reflector_port != _STAMP_PORT),
        ("reflector-mode", session.reflector_mode is ReflectorMode.STATEFUL),
        ("direct-measurement", session.direct_measurement),
    ):
        if is_set:
            return f"{leaf} needs the mode two-way"
    return None


def _two_way_fault(probe: Probe, named: str) -> str | None:
    far = probe.far_address
    if far is None:
        return "a two-way session needs a reflector-address, or a policy with an endpoint"
    if not far.is_routable:
        return f"{far} is not a routable unicast address"
    if probe.address and far.bits != probe.address.bits:
        return f"{probe.address} cannot send to {far}; set a source-address of that IP version"
    if far == probe.address:
        return f"{far} is both the source and the reflector's address"
    if isinstance(probe.session.reflector, int):
        return "a two-way probe takes no Timestamp Label; leave reflector out"
    if probe.session.direct_measurement and probe.segment_list.psid is None:
        return f"direct-measurement needs a PSID in list {probe.names[2]!r}"
    if (count := len(probe.way_back)) > limits.SEGMENTS:
        return f"{named} has a return path of {count} segments, and the limit is {limits.SEGMENTS}"
    return None


def _fault(probe: Probe, maximum_depth: int) -> str | None:
    is_mpls, named = not probe.segment_list.sids, f"the probe of list {probe.names[2]!r}"
    added = [each for each in (probe.session.reflector, *probe.way_back) if each is not None]
    if foreign := [each for each in added if isinstance(each, int) != is_mpls]:
        return f"{named} cannot have {foreign[0]} among its {'labels' if is_mpls else 'SIDs'}"
    if probe.address is None:
        return "this needs a source-address for probes to come back to"
    if not probe.address.is_routable:
        return f"{probe.address} is not a routable unicast address"
    if fault := (_two_way_fault if probe.session.is_two_way else _loopback_fault)(probe, named):
        return fault
    if is_mpls:
        depth, limit = len(probe.stack()), min(maximum_depth, limits.PROBE_SEGMENTS)
    elif (packed := probe.srv6_parts()[0]).segment and (fault := compression.fault(packed)):
        return f"{named} cannot be compressed: {fault}"
    else:
        depth, limit = len(probe.entries()), limits.PROBE_SEGMENTS
    if depth > limit:
        what = "maximum-sid-depth" if is_mpls else "the limit"
        return f"{named} has {depth} segments there and back, and {what} is {limit}"
    return None
