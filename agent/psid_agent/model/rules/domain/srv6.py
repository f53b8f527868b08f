"""What the nodes of an SRv6 domain must agree on."""

from collections import Counter
from collections.abc import Iterator

from psid_agent.model.addresses import Address
from psid_agent.model.findings import SRV6
from psid_agent.model.rules.domain.network import Mismatch, Network, Route, Where, conflict, unknown


def check(network: Network) -> Iterator[Mismatch]:
    yield from _one_flag_bit(network)
    yield from _one_owner_for_each_psid(network)
    for route in network.routes():
        yield from _segments_are_sids(network, route)
        if route.segment_list.psid:
            yield from _egress_counts(network, route, route.segment_list.psid)


def _one_flag_bit(network: Network) -> Iterator[Mismatch]:
    senders = {route.where.node for route in network.routes() if route.segment_list.psid}
    bits = {
        node: config.srv6.p_flag_bit
        for node, config in network.configs.items()
        if config.srv6.p_flag_processing or node in senders
    }
    for usual, _ in Counter(bits.values()).most_common(1):
        example = next(node for node, bit in bits.items() if bit == usual)
        for node, bit in bits.items():
            if bit != usual:
                message = f"the P-flag is bit {bit} here, and bit {usual} in {example}"
                yield conflict(
                    Where(node, SRV6 / "p-flag-bit"), message, Where(example, SRV6 / "p-flag-bit")
                )


def _one_owner_for_each_psid(network: Network) -> Iterator[Mismatch]:
    owners: dict[Address, str] = {}
    tables = [(node, config.srv6.psid.values()) for node, config in network.configs.items()]
    for node, psids in tables:
        for psid in (psid.id for psid in psids if not psid.learned):
            if (owner := owners.setdefault(psid, node)) != node:
                message = f"{owner} owns {psid} too; all nodes but one must have it as learned"
                yield conflict(_entry(node, psid), message, _entry(owner, psid))
            for other in network.sid_owners(psid):
                if other.node != node:
                    yield conflict(
                        _entry(node, psid), f"{psid} is a SID in {other.node}", other.where
                    )
    for node, psids in tables:
        for psid in (psid.id for psid in psids if psid.learned and psid.id not in owners):
            yield unknown(_entry(node, psid), f"no node owns {psid}")


def _segments_are_sids(network: Network, route: Route) -> Iterator[Mismatch]:
    for position, sid in enumerate(route.segment_list.sids):
        owners = network.owners(sid)
        if not owners:
            yield unknown(route.segment(position) / "sid", f"no node has the SID {sid}")
        for owner in owners:
            if not owner.sid:
                message = f"{sid} is routed to {owner.node}, which has no such SID"
                yield conflict(route.segment(position) / "sid", message, owner.where)


def _egress_counts(network: Network, route: Route, psid: Address) -> Iterator[Mismatch]:
    here = route.where / "psid"
    for egress in network.owners(route.segment_list.sids[-1]):
        srv6 = network.configs[egress.node].srv6
        if psid not in srv6.psid:
            message = f"the list ends at {egress.node}, which has no PSID {psid}"
            yield conflict(here, message, egress.where)
        elif srv6.psid[psid].learned:
            message = f"the list ends at {egress.node}, which has only learned {psid}"
            yield conflict(here, message, _entry(egress.node, psid))
        if not srv6.p_flag_processing:
            message = f"the list ends at {egress.node}, where p-flag-processing is off"
            yield conflict(here, message, Where(egress.node, SRV6 / "p-flag-processing"))


def _entry(node: str, psid: Address) -> Where:
    return Where(node, SRV6.entry("psid", "id", psid))
