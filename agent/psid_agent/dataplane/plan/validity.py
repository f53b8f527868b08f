"""Whether each segment list's first hop can be reached (RFC 9256, section 5.1)."""

from collections import defaultdict
from collections.abc import Mapping

from pyroute2 import IPRoute, NetlinkError

from psid_agent.dataplane.network import Network
from psid_agent.dataplane.plan.endpoint import LocalSids, Locators
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.switching import LocalLabels
from psid_agent.dataplane.table import remembered
from psid_agent.model import compression, labels, limits, sids
from psid_agent.model.addresses import Address
from psid_agent.model.config import Behavior, NextHop, SegmentList

UNREACHABLE = "first-hop-unreachable"

# Where a list's packets leave the node for: a routed address, or a neighbour. None: they do not.
FirstHop = Address | NextHop | None


@remembered
def first_hops(
    local_sids: LocalSids, locators: Locators, policies: Policies, local_labels: LocalLabels
) -> Mapping[FirstHop, list[bytes]]:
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


class Reachability:
    def __init__(self, netlink: IPRoute) -> None:
        self._netlink = netlink
        self._answers: dict[Address, bool] = {}
        self._faults: Faults = {}
        self._judged: object = None

    def forget(self) -> None:
        """Call when routes or devices have changed."""
        self._answers, self._judged = {}, None

    def faults(
        self, hops: Mapping[FirstHop, list[bytes]], network: Network, ingress: int
    ) -> Faults:
        """The same object for as long as the answer is the same."""
        if hops is not self._judged:
            dead = [hop for hop in hops if not self._reaches(hop, network, ingress)]
            found = {key: UNREACHABLE for hop in dead for key in hops[hop]}
            self._faults, self._judged = self._faults if found == self._faults else found, hops
        return self._faults

    def _reaches(self, hop: FirstHop, network: Network, ingress: int) -> bool:
        if hop is None:
            return True
        if isinstance(hop, NextHop):
            device = network.devices.get(hop.interface or "")
            return device is not None and device.has_carrier
        if hop not in self._answers:
            self._answers[hop] = self._has_route(hop, network, ingress)
        return self._answers[hop]

    def _has_route(self, address: Address, network: Network, ingress: int) -> bool:
        """Asked as for a packet that came in, since the node's own would be steered."""
        try:
            (route,) = self._netlink.route(
                "get", dst=str(address), **{"iif": ingress} if ingress else {}
            )
        except NetlinkError:
            return False
        # Linux keeps the routes of an interface that has lost its carrier.
        return any(d.index == route.get("oif") and d.has_carrier for d in network.devices.values())
