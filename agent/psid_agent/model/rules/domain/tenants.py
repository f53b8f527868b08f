"""A tenant's routes lead to an egress that can deliver its packets, and to that same tenant."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from psid_agent.model import compression
from psid_agent.model.config import Behavior, Flavor, Tenant, TenantRoute
from psid_agent.model.findings import MPLS, route_path, warning
from psid_agent.model.rules.domain import mpls
from psid_agent.model.rules.domain.network import Mismatch, Network, Route, Where, conflict

_ONLY_FAMILY = {Behavior.END_DT4: 32, Behavior.END_DT6: 128}  # by the bits of an address


class _Exit(NamedTuple):
    """The SID or label that takes a packet out of the core."""

    where: Where
    table: int | None
    behavior: Behavior | None = None


def check(network: Network) -> Iterator[Mismatch]:
    lists: dict[tuple[str, str], list[Route]] = defaultdict(list)
    for route in network.routes():
        lists[route.where.node, route.policy.name].append(route)
    for node, config in network.configs.items():
        for tenant in config.tenant.values():
            for first in _one_of_each_kind(tenant):
                sid, sent = first.service_sid, lists[node, first.policy]
                leaf = "policy" if sid is None else "service-sid"
                here = Where(node, route_path(tenant.name, first.prefix) / leaf)
                if sid is not None:
                    fitting = (each for each in sent if each.policy.is_mpls == isinstance(sid, int))
                    sent = [each.serving(sid, here) for each in fitting]
                for each in dict.fromkeys(end for one in sent for end in _exits(network, one)):
                    yield from _delivers(network, here, tenant, first, each)


def _one_of_each_kind(tenant: Tenant) -> list[TenantRoute]:
    """Routes of one family with one policy and service SID share their fate, and one finding."""
    kinds: dict[object, TenantRoute] = {}
    for route in tenant.route.values():
        kinds.setdefault((route.policy, route.service_sid, route.prefix.address.bits), route)
    return list(kinds.values())


def _exits(network: Network, route: Route) -> Iterator[_Exit]:
    sent = route.segment_list
    if not sent.sids:
        yield from _label_exits(network, route)
    elif not compression.fault(sent):
        for hop in network.trace(sent)[-1].hops:
            sid = hop.match and hop.match.sid
            if sid and (sid.behavior.must_be_last or Flavor.USD in sid.flavor):
                yield _Exit(hop.where, sid.table, sid.behavior)


def _label_exits(network: Network, route: Route) -> Iterator[_Exit]:
    """Only where one node can be the egress. The label at the bottom chooses the table."""
    sent, ends = route.segment_list, mpls.egresses(network, route)
    if len({each.node for each in ends}) != 1:
        return
    node, bottom = ends[0].node, (sent.service_labels or sent.labels)[-1]
    if sent.psid is not None and not sent.service_label:
        yield _Exit(ends[0], None)
    elif (label := network.configs[node].mpls.local_label.get(bottom)) and not label.next_hop:
        yield _Exit(Where(node, MPLS.entry("local-label", "label", bottom)), label.table)


def _delivers(
    network: Network, here: Where, tenant: Tenant, route: TenantRoute, end: _Exit
) -> Iterator[Mismatch]:
    ends = f"policy {route.policy!r} ends at {end.where.node}"
    bits = route.prefix.address.bits
    if end.behavior and _ONLY_FAMILY.get(end.behavior, bits) != bits:
        yield conflict(here, f"{ends} in {end.behavior}, which drops {route.prefix}", end.where)
    # Only a warning, since one tenant may be meant to reach another's table, or the main one.
    namesake = network.configs[end.where.node].tenant.get(tenant.name)
    if namesake and namesake.table != end.table:
        table = f"table {end.table}" if end.table else "the main table"
        message = f"{ends} in {table}, and tenant {tenant.name!r} has table {namesake.table} there"
        yield Mismatch(here.node, warning(here.path, message), end.where)
