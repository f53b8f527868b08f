"""What the two ends of a path must agree on to measure it, protect it, or pair it with another."""

from collections.abc import Iterator

from psid_agent.model import compression, probes, services
from psid_agent.model.addresses import Address
from psid_agent.model.config import (
    Action,
    Behavior,
    BidirectionalPath,
    Config,
    Flavor,
    PathType,
    ReflectorMode,
    SegmentList,
    Timestamp,
    in_order,
)
from psid_agent.model.findings import MPLS, SRV6, STAMP, TOP, policy_path, psid_path, warning
from psid_agent.model.rules.domain import mpls
from psid_agent.model.rules.domain.network import Mismatch, Network, Route, Where, conflict


def check(network: Network) -> Iterator[Mismatch]:
    routes = {(route.where.node, *route.names): route for route in network.routes()}
    for route in routes.values():
        for egress in _egresses(network, route):
            yield from _same_marking(network, route, egress)
            yield from _same_members(network, route, egress)
    for node, config in network.configs.items():
        yield from _counts_what_it_learns(node, config)
        for probe in probes.of(config):
            for egress in _egresses(network, _as_probed(routes[node, *probe.names], probe)):
                check_egress = _answers if probe.session.is_two_way else _reflects
                yield from check_egress(network, node, probe, egress)
        for path in config.bidirectional_path.values():
            if forward := routes.get((node, *path.forward)):
                for egress in _egresses(network, forward):
                    yield from _mirrors(network, forward, path, egress)


def _counts_what_it_learns(node: str, config: Config) -> Iterator[Mismatch]:
    for plane, path in ((config.srv6, SRV6), (config.mpls, MPLS)):
        first = next((each.id for each in plane.psid.values() if each.learned), None)
        if first is not None and not plane.intermediate_processing:
            message = "a learned PSID is not counted while intermediate-processing is false"
            switch = Where(node, path / "intermediate-processing")
            yield Mismatch(node, warning(psid_path(first), message), switch)


def _egresses(network: Network, route: Route) -> list[str]:
    """Several for anycast. Of nodes that share a label of local meaning, those with the PSID."""
    each = route.segment_list
    if each.sids:
        return [] if compression.fault(each) else [h.node for h in network.trace(each)[-1].hops]
    nodes = [where.node for where in mpls.egresses(network, route)]
    return [node for node in nodes if each.psid and network.configs[node].psid(each.psid)] or nodes


def _as_probed(route: Route, probe: probes.Probe) -> Route:
    """A list that leaves the egress to a service SID leaves it to the reflector too."""
    reflector = probe.session.reflector
    if probe.last_sid is services.LastSid.FORWARDS and isinstance(reflector, Address):
        return route.serving(reflector, route.where)
    return route


def _reflects(network: Network, node: str, probe: probes.Probe, egress: str) -> Iterator[Mismatch]:
    if (reflector := probe.session.reflector) is None:
        return
    here = Where(node, STAMP.entry("session", "name", probe.session.name) / "reflector")
    config, found = network.configs[egress], None
    if isinstance(reflector, Address):
        there = Where(egress, SRV6.entry("local-sid", "sid", reflector))
        if (sid := config.srv6.local_sid.get(reflector)) and sid.behavior is Behavior.END_TSF:
            found = sid.timestamp
    else:
        there = Where(egress, MPLS.entry("local-label", "label", reflector))
        if (label := config.mpls.local_label.get(reflector)) and label.action is Action.TIMESTAMP:
            found = label.timestamp
    expected = Timestamp(probe.profile.t2_offset, probe.profile.timestamp.format)
    if found is None:
        message = f"list {probe.names[2]!r} ends at {egress}, where {reflector} does not timestamp"
        yield conflict(here, message, there)
    elif found != expected:
        yield conflict(here, f"the profile expects {expected}, and {egress} writes {found}", there)


def _answers(network: Network, node: str, probe: probes.Probe, egress: str) -> Iterator[Mismatch]:
    session, config = probe.session, network.configs[egress]
    here = Where(node, STAMP.entry("session", "name", session.name))
    there, reflector = Where(egress, STAMP / "reflector"), config.stamp.reflector
    if reflector is None:
        message = f"list {probe.names[2]!r} ends at {egress}, which has no STAMP reflector"
        yield Mismatch(node, warning(here.path, message), there)  # another program may answer
        return
    if reflector.port != session.reflector_port:
        yield conflict(here, f"the reflector of {egress} has the port {reflector.port}", there)
    if probe.address and not any(each.covers(probe.address) for each in reflector.allow):
        yield conflict(here, f"the reflector of {egress} does not allow {probe.address}", there)
    if (
        session.reflector_mode is ReflectorMode.STATEFUL
        and reflector.mode is ReflectorMode.STATELESS
    ):
        yield conflict(here, f"the reflector of {egress} is stateless", there)
    if probe.profile.is_authenticated != bool(reflector.key_profile):
        has = "has a" if reflector.key_profile else "has no"
        yield conflict(here, f"only one end authenticates: {egress} {has} key-profile", there)
    if probe.return_path and not _holds(config, probe.return_path):
        yield conflict(here, f"no policy of {egress} has the return path that is asked for", there)
    for sid in [session.reflector or last for last in probe.segment_list.sids[-1:]]:
        if isinstance(sid, Address) and not _delivers(config, sid, probe):
            message = (
                f"{sid} does not deliver probes to {egress} itself; "
                "name a SID that decapsulates into its main table as the reflector"
            )
            yield conflict(here, message, Where(egress, SRV6.entry("local-sid", "sid", sid)))


def _holds(config: Config, name: list[Address | int]) -> bool:
    return any(
        name == [policy.binding_sid] or name in probes.return_names(each)
        for policy in config.policy.values()
        for _, each in policy.segment_lists()
    )


def _delivers(config: Config, address: Address, probe: probes.Probe) -> bool:
    if (sid := config.srv6.local_sid.get(address)) is None:
        return address != probe.session.reflector  # a list's own SIDs have their rules
    if sid.behavior is Behavior.END_TSF:
        return not probe.profile.is_authenticated  # its timestamp would break the HMAC
    own = Behavior.END_DT4 if probe.address and probe.address.bits == 32 else Behavior.END_DT6
    decapsulates = sid.behavior in (own, Behavior.END_DT46) or Flavor.USD in sid.flavor
    return decapsulates and sid.table is None and not sid.next_hop


def _same_marking(network: Network, route: Route, egress: str) -> Iterator[Mismatch]:
    sent = route.segment_list
    if sent.psid is None:
        return
    ours = sent.alternate_psid, sent.marking_period
    for node, entry in network.entries_of(sent.psid):
        if not (node == egress or (entry.learned and entry.alternate_psid)):
            continue
        if (theirs := (entry.alternate_psid, entry.marking_period)) != ours:
            message = f"{sent.psid} has {_marking(*ours)} here, and {_marking(*theirs)} in {node}"
            yield conflict(route.where / "psid", message, Where(node, psid_path(sent.psid)))


def _marking(alternate: Address | int | None, period: int | None) -> str:
    return "no alternate" if alternate is None else f"the alternate {alternate} every {period} ms"


def _same_members(network: Network, route: Route, egress: str) -> Iterator[Mismatch]:
    psid, policy = route.segment_list.psid, route.policy
    if psid is None:
        return
    here = Where(route.where.node, policy_path(policy.name) / "protected")
    group = network.group_of(egress, psid)
    if group is None:
        if policy.protected:
            message = f"{psid} is in no protection-group of {egress}, which would forward each copy"
            yield conflict(here, message, Where(egress, psid_path(psid)))
        return
    there = Where(egress, TOP.entry("protection-group", "name", group.name))
    sent = {each.psid for _, each in policy.segment_lists()} if policy.protected else {psid}
    if psid != min(sent & set(group.members), key=str):
        return
    if policy.protected and policy.numbered != group.is_lossless:
        copies = "numbered" if policy.numbered else "not numbered"
        message = f"the copies are {copies}, and the group in {egress} has the mode {group.mode}"
        yield conflict(Where(here.node, policy_path(policy.name) / "numbered"), message, there)
    if sent != set(group.members):
        ours, theirs = (", ".join(sorted(map(str, each))) for each in (sent, group.members))
        yield conflict(
            here, f"packets go down {ours}, and the group in {egress} has {theirs}", there
        )


def _mirrors(
    network: Network, route: Route, path: BidirectionalPath, egress: str
) -> Iterator[Mismatch]:
    here = Where(route.where.node, TOP.entry("bidirectional-path", "name", path.name))
    config, psid = network.configs[egress], route.segment_list.psid
    mirror = network.mirror_of(egress, psid)
    if mirror is None:
        message = f"{egress} has no bidirectional-path whose reverse-psid is {psid}"
        yield conflict(here, message, Where(egress, psid_path(psid)))
        return
    there = Where(egress, TOP.entry("bidirectional-path", "name", mirror.name))
    if (back := config.segment_list(*mirror.forward)) is None:
        return  # that node's own error
    if back.psid != path.reverse_psid:
        yield conflict(here / "reverse-psid", f"{egress} sends back with {back.psid}", there)
    elif in_order(back.segment) != in_order(path.reverse_segment):
        yield conflict(here, f"reverse-segment is not the list that {egress} sends back on", there)
    elif mirror.type is not path.type:
        yield conflict(here / "type", f"this is {path.type}, and {mirror.type} in {egress}", there)
    elif path.type is PathType.CO_ROUTED and back.sids:
        ends = {route.where.node, egress}
        out, home = (_passed(network, each, ends) for each in (route.segment_list, back))
        if out != home[::-1]:
            message = f"this is not co-routed: it passes {out}, and comes back by {home}"
            yield conflict(here / "type", message, there)


def _passed(network: Network, segment_list: SegmentList, ends: set[str]) -> list[str]:
    if compression.fault(segment_list):
        return []
    nodes = (hop.node for visit in network.trace(segment_list) for hop in visit.hops[:1])
    return [node for node in dict.fromkeys(nodes) if node not in ends]
