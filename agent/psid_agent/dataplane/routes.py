"""The routes that the agent adds, and how it tells them from anyone else's."""

import errno
import socket
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError

from psid_agent.dataplane import adjacency
from psid_agent.dataplane.network import Device, Network
from psid_agent.dataplane.plan.endpoint import LocalSids, Locators
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.dataplane.table import remembered
from psid_agent.errors import PsidError
from psid_agent.model import sids
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import NextHop

PROTOCOL = 213  # unassigned in rt_protos
RULE_PRIORITY = 32_000  # just ahead of the main table

MAIN, LOCAL, STEERING, ADJACENCIES = "main", "local", "steering", "adjacencies"

_FAMILIES = socket.AF_INET, socket.AF_INET6
_UNICAST, _LOCAL, _UNREACHABLE, _THROW = 1, 2, 7, 9
_LOOPBACK = 1
_ONLINK = 4


class Route(NamedTuple):
    table: str
    prefix: Prefix
    type: int = _UNICAST
    device: int = _LOOPBACK
    gateway: Address | None = None


@remembered
def wanted(
    local_sids: LocalSids,
    locators: Locators,
    policies: Policies,
    next_hops: frozenset[NextHop],
    network: Network,
    slow_path: Device | None,
) -> Set[Route]:
    return {
        # Or else unassigned SIDs would follow a default route, and come back.
        *(
            Route(MAIN, each.prefix, _UNREACHABLE)
            for each in locators.values()
            if not each.external
        ),
        # So that the kernel answers a ping.
        *(
            Route(LOCAL, Prefix.host(s), _LOCAL)
            for s in local_sids
            if not sids.is_external(locators, s)
        ),
        *_adjacencies(next_hops, network),
        *(_steering(policies, network, slow_path) if slow_path else ()),
    }


def _adjacencies(next_hops: frozenset[NextHop], network: Network) -> Iterator[Route]:
    if len({adjacency.stand_in(each) for each in next_hops}) < len(next_hops):
        raise PsidError("two next hops have the same hash; give one of them another address")
    for each in next_hops:
        if (device := network.devices.get(each.interface or "")) and device.is_up:
            yield Route(ADJACENCIES, adjacency.stand_in(each), _UNICAST, device.index, each.address)


def _steering(policies: Policies, network: Network, slow_path: Device) -> Iterator[Route]:
    """These lead what the node itself sends into the dataplane."""
    steered = {prefix for policy in policies.values() for prefix in policy.config.prefix}
    yield from (Route(STEERING, prefix, device=slow_path.index) for prefix in steered)
    if steered:
        unrouted = [Prefix.parse(text) for text in ("fe80::/10", "ff00::/8", "224.0.0.0/3")]
        for prefix in network.subnets.union(unrouted) - steered:
            yield Route(STEERING, prefix, _THROW)


class Routes:
    """A route is ours if it has our protocol and this instance's metric, which loses to others."""

    def __init__(self, netlink: IPRoute, instance: str) -> None:
        self._netlink = netlink
        self._metric = 0x7000_0000 | int(instance, 16)
        self.tables = {
            MAIN: 254,
            LOCAL: 255,
            STEERING: self._metric,
            ADJACENCIES: self._metric - 2**28,
        }
        self._added: set[Route] = set()
        self._wanted: Set[Route] | None = None
        self._has_rules: bool | None = None
        self.recount()

    def recount(self) -> None:
        """Learn which of our routes the kernel has. It drops those of a device that goes down."""
        names = {number: name for name, number in self.tables.items()}
        self._wanted, self._added = None, set()
        # A strict socket has the kernel filter the dump, which matters beside a full BGP table.
        with IPRoute(strict_check=True) as netlink:
            for family in _FAMILIES:
                for found in netlink.route("dump", family=family, proto=PROTOCOL):
                    if found.get("priority") == self._metric and found.get("RTA_TABLE") in names:
                        self._added.add(_parsed(found, names[found.get("RTA_TABLE")]))

    def replace(self, wanted: Set[Route]) -> None:
        if wanted is self._wanted:
            return
        self._wanted = None
        for route in self._added - wanted:
            self._request("del", route, errno.ESRCH, errno.ENODEV)
            self._added.remove(route)
        for route in wanted - self._added:
            self._request("add", route, errno.EEXIST, errno.ENODEV, errno.ENETDOWN)
            self._added.add(route)
        self._set_rules(any(route.table == STEERING for route in wanted))
        self._wanted = wanted

    def _set_rules(self, present: bool) -> None:
        """Packets from `lo` are the node's own; no other packet looks in the steering table."""
        if present == self._has_rules:
            return
        for family in _FAMILIES:
            rule = {"table": self.tables[STEERING], "priority": RULE_PRIORITY, "iifname": "lo"}
            try:
                self._netlink.rule("add" if present else "del", family=family, **rule)
            except NetlinkError as error:
                if error.code not in (errno.EEXIST, errno.ENOENT):
                    raise PsidError(f"cannot change the steering rule: {error}") from error
        self._has_rules = present

    def _request(self, verb: str, route: Route, *tolerated: int) -> None:
        fields: dict[str, Any] = {"oif": route.device} if route.type in (_UNICAST, _LOCAL) else {}
        if route.gateway:
            fields |= {"gateway": str(route.gateway), "flags": _ONLINK}
        try:
            self._netlink.route(
                verb,
                family=route.prefix.address.family,
                dst=str(route.prefix.address),
                dst_len=route.prefix.length,
                type=route.type,
                table=self.tables[route.table],
                proto=PROTOCOL,
                priority=self._metric,
                **fields,
            )
        except NetlinkError as error:
            if error.code not in tolerated:
                what = f"through {route.gateway}" if route.gateway else f"for {route.prefix}"
                raise PsidError(f"cannot {verb} a route {what}: {error}") from error


def _parsed(found: Any, table: str) -> Route:
    default = "::" if found["family"] == socket.AF_INET6 else "0.0.0.0"
    prefix = Prefix(Address.parse(found.get("dst") or default), found["dst_len"])
    gateway = found.get("gateway") and Address.parse(found.get("gateway"))
    return Route(table, prefix, found["type"], found.get("oif") or _LOOPBACK, gateway)
