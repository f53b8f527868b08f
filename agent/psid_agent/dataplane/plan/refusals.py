"""Which routing rules keep an interface's packets out of a policy. See bpf/lib/admission.h.

A policy counts as a route in the table that the interface's packets are meant for, so the rules
behind the lookup of that table do not apply to it.
"""

import bisect
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.snapshot import Device, Links, RoutingRule
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.ports import Ports
from psid_agent.dataplane.plan.tenants import Tables
from psid_agent.model.addresses import Address, Prefix

_VERSIONS = {32: 4, 128: 6}


@cached
def of_ports(ports: Ports, tables: Tables, links: Links) -> Mapping[int, Entries]:
    """By a device's index. One whose packets no rule can refuse is left out."""
    by_name: dict[str | None, list[int]] = defaultdict(list)
    for position, rule in enumerate(links.rules):
        by_name[None if rule.is_inverted else rule.incoming].append(position)
    found = {}
    for index, port in ports.items():
        names = _names(port.device, links)
        rules = [
            links.rules[n] for n in sorted(n for each in (None, *names) for n in by_name[each])
        ]
        own = {routes.MAIN, tables.get(index) or links.table_of(port.device) or routes.MAIN}
        deciding = list(_deciding(rules, names, own, bool(links.table_of(port.device))))
        found[index] = {
            layout.pack("rule_key", ifindex=index, ip_version=version, number=number): entry
            for bits, version in _VERSIONS.items()
            for number, entry in enumerate(
                _entries([rule for rule in deciding if rule.source.address.bits == bits])
            )
        }
    return {index: each for index, each in found.items() if each}


@cached
def entries(ports: Ports, tables: Tables, links: Links) -> Entries:
    return {k: v for each in of_ports(ports, tables, links).values() for k, v in each.items()}


def _names(device: Device, links: Links) -> set[str]:
    vrf = [links.devices[device.master].name] if links.table_of(device) and device.master else []
    return {device.name, *device.altnames, *vrf}


def _deciding(
    rules: Sequence[RoutingRule], names: set[str], tables: set[int], is_in_vrf: bool
) -> Iterator[RoutingRule]:
    """Those that refuse, jump or reach the policy, with only the selectors that vary by packet."""
    for rule in rules:
        is_own = rule.table in tables or (rule.table and rule.incoming in names)
        if not (rule.refuses or rule.goto or is_own or (rule.is_for_vrfs and is_in_vrf)):
            continue
        if rule.can_match and rule.incoming in (None, *names):
            yield rule
        elif rule.is_inverted:
            anywhere = Prefix.around(rule.source.address, 0)
            yield RoutingRule(rule.priority, anywhere, anywhere, rule.refuses, goto=rule.goto)


def _entries(rules: list[RoutingRule]) -> Iterator[bytes]:
    while rules and not rules[-1].refuses:
        rules.pop()
    priorities = [rule.priority for rule in rules]
    for rule in rules:
        after = bisect.bisect_left(priorities, rule.goto) if rule.goto else len(rules)
        yield layout.pack(
            "rule",
            source=layout.address(rule.source.address),
            source_mask=_mask(rule.source),
            destination=layout.address(rule.destination.address),
            destination_mask=_mask(rule.destination),
            flow=rule.flow[0],
            flow_mask=rule.flow[1],
            source_ports=rule.source_ports,
            destination_ports=rule.destination_ports,
            next=layout.constants.RULE_REFUSES if rule.refuses else after,
            protocol=rule.protocol,
            is_inverted=rule.is_inverted,
        )


def _mask(prefix: Prefix) -> dict[str, object]:
    return layout.address(
        Prefix.around(Address(b"\xff" * len(prefix.address)), prefix.length).address
    )
