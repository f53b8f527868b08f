"""Which segment lists are invalid (RFC 9256, section 5.1), and why."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from psid_agent.dataplane.kernel.snapshot import Device, Links, Snapshot
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.endpoint import LocalSids, Locators
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.stamp import Sessions
from psid_agent.dataplane.plan.switching import LocalLabels
from psid_agent.model import compression, labels, limits, sids
from psid_agent.model.addresses import Address
from psid_agent.model.config import Behavior, NextHop, SegmentList

# Where a list's packets leave the node for: a routed address, or a neighbour. None: they do not.
FirstHop = Address | NextHop | None

Legs = Mapping[Address, frozenset[int]]
FirstHops = Mapping[FirstHop, list[bytes]]


def faults(plan: Plan, snapshot: Snapshot, closed_gates: frozenset[bytes]) -> Faults:
    unreachable = _unreachable(_of(plan), snapshot.links, snapshot.legs)
    return _faults(unreachable, plan.sessions, closed_gates)


def routed_hops(plan: Plan) -> Collection[Address]:
    """The addresses whose legs `faults` needs in the snapshot."""
    return _routed(_of(plan))


def link_mtus(plan: Plan, snapshot: Snapshot) -> Mapping[bytes, int]:
    """By a list's key, the least MTU of the interfaces that its packets leave through."""
    return _link_mtus(_of(plan), snapshot.links, snapshot.legs)


def _of(plan: Plan) -> FirstHops:
    srv6, mpls = plan.config.srv6, plan.config.mpls
    return _first_hops(srv6.local_sid, srv6.locator, plan.policies, mpls.local_label)


@cached
def _routed(hops: FirstHops) -> Collection[Address]:
    return [hop for hop in hops if isinstance(hop, Address)]


@cached
def _faults(unreachable: Faults, sessions: Sessions, closed_gates: frozenset[bytes]) -> Faults:
    return {
        **{key: "probes-lost" for key in closed_gates if sessions.gating.get(key)},
        **unreachable,
    }


@cached
def _unreachable(hops: FirstHops, links: Links, legs: Legs) -> Faults:
    dead = (hop for hop in hops if hop is not None and not _ways_out(hop, links, legs))
    return {key: "first-hop-unreachable" for hop in dead for key in hops[hop]}


@cached
def _link_mtus(hops: FirstHops, links: Links, legs: Legs) -> Mapping[bytes, int]:
    ways = ((hop, _ways_out(hop, links, legs)) for hop in hops if hop is not None)
    mtus = {hop: min(device.mtu for device in devices) for hop, devices in ways if devices}
    return {key: mtu for hop, mtu in mtus.items() for key in hops[hop]}


def _ways_out(hop: Address | NextHop, links: Links, legs: Legs) -> list[Device]:
    """Linux keeps the routes of an interface that has lost its carrier."""
    if isinstance(hop, NextHop):
        devices = [links.named(hop.interface)]
    else:
        devices = list(map(links.devices.get, legs.get(hop, ())))
    return [device for device in devices if device and device.has_carrier]


@cached
def _first_hops(
    local_sids: LocalSids, locators: Locators, policies: Policies, local_labels: LocalLabels
) -> FirstHops:
    """The keys of the segment lists, by their first hop."""
    configs = {name: policy.config for name, policy in policies.items()}
    own = sids.Index((match, None) for match in sids.matches(local_sids, locators, configs))
    hops: dict[FirstHop, list[bytes]] = defaultdict(list)
    own_labels = labels.local(local_labels, configs)
    for policy in policies.values():
        for each in policy.all_lists():
            if each.config.sids:
                hop = _first_hop(each.config, own)
            else:
                hop = labels.leaving(each.config.labels, own_labels)[0]
            hops[hop].append(each.counters)
    return hops


def _first_hop(segment_list: SegmentList, own: sids.Index[None]) -> FirstHop:
    """A list may start with SIDs of this very node."""
    entries = compression.entries(segment_list)
    position: compression.Position | None = compression.Position(entries[0], entries)
    for _ in range(limits.SEGMENTS):
        if position is None:
            break
        if not (found := own.lookup(position.destination)):
            return position.destination
        match, _ = found[0]
        if match.sid.behavior is not Behavior.END:
            return match.sid.next_hop or None
        position = position.after(match)
    return None
