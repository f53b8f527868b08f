"""What the nodes of an SRv6 domain must agree on."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from psid_agent.model import compression
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Flavor
from psid_agent.model.findings import SRV6, warning
from psid_agent.model.rules.domain.network import (
    Mismatch,
    Network,
    Route,
    Visit,
    Where,
    conflict,
    unknown,
)


def check(network: Network) -> Iterator[Mismatch]:
    yield from _one_flag_bit(network)
    yield from _one_owner_for_each_locator(network)
    yield from _one_owner_for_each_psid(network)
    # A list's own faults are the same with each service SID.
    yield from dict.fromkeys(each for route in network.as_sent() for each in _list(network, route))


def _list(network: Network, route: Route) -> Iterator[Mismatch]:
    if not route.segment_list.sids or compression.fault(route.segment_list):
        return
    visits = network.trace(route.segment_list)
    yield from _segments_are_sids(route, visits)
    if isinstance(route.segment_list.psid, Address):
        yield from _no_psp_before_the_egress(route, visits)
        yield from _egress_counts(network, route, visits[-1], route.segment_list.psid)


def _one_flag_bit(network: Network) -> Iterator[Mismatch]:
    senders = {
        route.where.node
        for route in network.routes()
        if isinstance(route.segment_list.psid, Address)
    }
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


def _one_owner_for_each_locator(network: Network) -> Iterator[Mismatch]:
    """Only a warning, since anycast is done this way."""
    owners: dict[Prefix, Where] = {}
    for node, config in network.configs.items():
        for locator in config.srv6.locator.values():
            here = Where(node, SRV6.entry("locator", "name", locator.name))
            if (first := owners.setdefault(locator.prefix, here)).node != node:
                message = f"{first.node} has {locator.prefix} too, so packets may reach either node"
                yield Mismatch(node, warning(here.path, message), first)


def _one_owner_for_each_psid(network: Network) -> Iterator[Mismatch]:
    owners: dict[Address, str] = {}
    tables = [(node, config.srv6.psid.values()) for node, config in network.configs.items()]
    for node, psids in tables:
        for psid in (psid.id for psid in psids if not psid.learned):
            if (owner := owners.setdefault(psid, node)) != node:
                message = f"{owner} owns {psid} too; all nodes but one must have it as learned"
                yield conflict(_entry(node, psid), message, _entry(owner, psid))
            for other in network.sid_hops(psid):
                if other.node != node:
                    yield conflict(
                        _entry(node, psid), f"{psid} is a SID in {other.node}", other.where
                    )
    for node, psids in tables:
        for psid in (psid.id for psid in psids if psid.learned and psid.id not in owners):
            yield unknown(_entry(node, psid), f"no node owns {psid}")


def _segments_are_sids(route: Route, visits: list[Visit]) -> Iterator[Mismatch]:
    for number, visit in enumerate(visits[:-1] if route.is_guess else visits):
        here, sid = route.source_of(visit, number), visit.destination
        if not visit.hops:
            yield unknown(here, f"no node has the SID {sid}")
        for hop in visit.hops:
            if hop.locator and not hop.locator.external:
                yield conflict(
                    here, f"{sid} is routed to {hop.node}, which has no such SID", hop.where
                )
            elif hop.match and hop.match.sid.behavior.must_be_last and visit is not visits[-1]:
                message = f"{sid} is {hop.match.sid.behavior} in {hop.node}, so it must be last"
                yield conflict(here, message, hop.where)


def _no_psp_before_the_egress(route: Route, visits: list[Visit]) -> Iterator[Mismatch]:
    """Section 6 of the draft. PSP acts where the SRH's last segment is taken out of it."""
    for number, (visit, following) in enumerate(pairwise(visits)):
        for hop in visit.hops:
            flavors = hop.match.sid.flavor if hop.match else frozenset()
            takes_last = visit.entries_left and not following.entries_left
            if Flavor.REPLACE_CSID in flavors:
                takes_last = following is visits[-1]
            if Flavor.PSP in flavors and takes_last:
                message = (
                    f"the penultimate segment has the psp flavor in {hop.node}, "
                    "which would pop the SRH and its PSID before the egress"
                )
                yield conflict(route.source_of(visit, number), message, hop.where)


def _egress_counts(
    network: Network, route: Route, last: Visit, psid: Address
) -> Iterator[Mismatch]:
    here = route.where / "psid"
    for egress in last.hops:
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
