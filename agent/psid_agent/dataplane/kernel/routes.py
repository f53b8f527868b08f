"""The agent's IP routes and rules, and how it tells them from anyone else's."""

import socket
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from psid_agent.dataplane.kernel import netlink
from psid_agent.dataplane.kernel.netlink import Attributes, Netlink, number, u32, unpack
from psid_agent.dataplane.reconciler import Kind
from psid_agent.model.addresses import Address, Prefix

PROTOCOL = 213  # unassigned in rt_protos
MAIN, LOCAL = 254, 255
UNICAST, LOCAL_DELIVERY, UNREACHABLE, THROW = 1, 2, 7, 9
LOOPBACK = 1
FAMILIES = socket.AF_INET, socket.AF_INET6

# Family, the lengths of destination and source, TOS, table, protocol, scope, type and flags.
RTMSG = struct.Struct("8BI")
RTA_DST, RTA_IIF, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH = 1, 3, 4, 5, 6, 9
RTA_PREFSRC, RTA_METRICS, RTA_TABLE, RTA_UID, RTA_NH_ID = 7, 8, 15, 25, 30

_ONLINK, _FIB_MATCH = 0x4, 0x2000
_ANY_SCOPE = 255
_LEG = struct.Struct("HBBi")
_NHA_ID, _NHA_GROUP, _NHA_BLACKHOLE, _NHA_OIF = 1, 2, 4, 5
FRA_IIFNAME, FRA_PRIORITY, FRA_TABLE, FRA_UID_RANGE = 3, 6, 15, 20
_TO_TABLE = 1
_RTAX_MTU = 2
# Our rule leaves this user out, so that a lookup in its name shows what Linux would do without us.
_UNSTEERED_USER = 2**32 - 2
STEERED_USERS = u32(0) + u32(_UNSTEERED_USER - 1)


class Owner(NamedTuple):
    """The numbers that mark one agent's routes and tables."""

    name: str

    @property
    def metric(self) -> int:
        """Loses to any other. FRR's zebra reads the top byte as a distance, and 255 as "never"."""
        return 0xFF00_0000 | int(self.name, 16) & 0xFF_FFFF

    @property
    def steering_table(self) -> int:
        return 0x7000_0000 | int(self.name, 16)

    @property
    def adjacency_table(self) -> int:
        return 0x6000_0000 | int(self.name, 16)

    def has(self, protocol: int, metric: int) -> bool:
        """Release 0.1.0 used the steering table's number as the metric."""
        return protocol == PROTOCOL and metric in (self.metric, self.steering_table)


class Route(NamedTuple):
    table: int
    prefix: Prefix
    metric: int


class Target(NamedTuple):
    type: int = UNICAST
    device: int = LOOPBACK
    gateway: Address | None = None
    source: Address | None = None
    mtu: int = 0


class Rule(NamedTuple):
    family: int
    priority: int
    incoming: str
    table: int
    users: bytes | None


class Routes(Kind[Route, Target]):
    def __init__(self, name: str, kernel: Netlink, owner: Owner, tables: tuple[int, ...]) -> None:
        self.name, self._kernel, self._owner, self._tables = name, kernel, owner, tables

    def read(self, wanted: Mapping[Route, Target]) -> dict[Route, Target]:
        found = {}
        for family in FAMILIES:
            header = RTMSG.pack(family, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
            for table in self._tables:
                for body in self._kernel.dump(netlink.ROUTE, header, {RTA_TABLE: u32(table)}):
                    protocol, route, target = parse(body)
                    if route.table == table and self._owner.has(protocol, route.metric):
                        found[route] = target
        return found

    def put(self, key: Route, value: Target, exists: bool) -> None:
        device = u32(value.device) if value.type in (UNICAST, LOCAL_DELIVERY) else None
        self._kernel.new(
            netlink.ROUTE,
            netlink.CREATE | (netlink.REPLACE if exists else netlink.EXCLUSIVE),
            _header(key, 0, value.type, _ONLINK if value.gateway else 0),
            {
                **_identity(key),
                RTA_OIF: device,
                RTA_GATEWAY: value.gateway,
                RTA_PREFSRC: value.source,
                RTA_METRICS: netlink.pack({_RTAX_MTU: u32(value.mtu)}) if value.mtu else None,
            },
        )

    def remove(self, key: Route) -> None:
        self._kernel.delete(netlink.ROUTE, _header(key, _ANY_SCOPE, 0, 0), _identity(key))

    def describe(self, key: Route) -> str:
        table = {MAIN: "main", LOCAL: "local"}.get(key.table, key.table)
        return f"the route for {key.prefix} in table {table}"


class Rules(Kind[Rule, None]):
    """A rule is ours if it leads to our steering table."""

    name = "rules"

    def __init__(self, kernel: Netlink, owner: Owner) -> None:
        self._kernel, self._table = kernel, owner.steering_table

    def read(self, wanted: Mapping[Rule, None]) -> dict[Rule, None]:
        return {
            Rule(
                body[0],
                number(rule.get(FRA_PRIORITY)),
                netlink.text(rule.get(FRA_IIFNAME, b"")),
                self._table,
                rule.get(FRA_UID_RANGE),
            ): None
            for body in all_rules(self._kernel)
            if number((rule := unpack(body, RTMSG.size)).get(FRA_TABLE)) == self._table
        }

    def put(self, key: Rule, value: None, exists: bool) -> None:
        self._kernel.new(netlink.RULE, netlink.CREATE | netlink.EXCLUSIVE, *_rule(key))

    def remove(self, key: Rule) -> None:
        self._kernel.delete(netlink.RULE, *_rule(key))

    def describe(self, key: Rule) -> str:
        return f"the IPv{4 if key.family == socket.AF_INET else 6} rule at priority {key.priority}"


def parse(body: bytes) -> tuple[int, Route, Target]:
    """An IP route's protocol, its key, and where its only leg leads."""
    family, length, _, _, _, protocol, _, kind, _ = RTMSG.unpack_from(body)
    found = unpack(body, RTMSG.size)
    address = Address(found.get(RTA_DST) or bytes(4 if family == socket.AF_INET else 16))
    gateway, source = (
        Address(found[n]) if n in found else None for n in (RTA_GATEWAY, RTA_PREFSRC)
    )
    mtu = number(unpack(found.get(RTA_METRICS, b"")).get(_RTAX_MTU))
    return (
        protocol,
        Route(
            number(found.get(RTA_TABLE)), Prefix(address, length), number(found.get(RTA_PRIORITY))
        ),
        Target(kind, number(found.get(RTA_OIF)) or LOOPBACK, gateway, source, mtu),
    )


def source_for(kernel: Netlink, destination: Address) -> Address | None:
    """The address that the node would send from, if no policy steered `destination`."""
    header = RTMSG.pack(destination.family, destination.bits, *[0] * 7)
    body = kernel.get(netlink.ROUTE, header, {RTA_DST: destination, RTA_UID: u32(_UNSTEERED_USER)})
    target = parse(body)[2] if body else Target()
    return (
        target.source
        if target.type == UNICAST and target.source and target.source.is_routable
        else None
    )


def legs(kernel: Netlink, address: Address, ingress: int) -> frozenset[int]:
    """The interfaces of all equal-cost ways to `address`, for a packet that came in at `ingress`."""
    header = RTMSG.pack(address.family, address.bits, 0, 0, 0, 0, 0, 0, _FIB_MATCH)
    body = kernel.get(
        netlink.ROUTE, header, {RTA_DST: address, RTA_IIF: u32(ingress) if ingress else None}
    )
    if body is None or RTMSG.unpack_from(body)[7] not in (UNICAST, LOCAL_DELIVERY):
        return frozenset()
    found = unpack(body, RTMSG.size)
    if RTA_NH_ID in found:  # the route need not spell its legs out: see nexthop_compat_mode
        return frozenset(_nexthop_legs(kernel, found[RTA_NH_ID]))
    return frozenset(_multipath_legs(found.get(RTA_MULTIPATH, b""))) or frozenset(
        [number(found.get(RTA_OIF))]
    )


def all_rules(kernel: Netlink) -> Iterator[bytes]:
    for family in FAMILIES:
        yield from kernel.dump(netlink.RULE, RTMSG.pack(family, *[0] * 8))


def _multipath_legs(data: bytes) -> Iterator[int]:
    while data:
        length, _, _, device = _LEG.unpack_from(data)
        yield device
        data = data[length + 3 & ~3 :]


def _nexthop_legs(kernel: Netlink, identifier: bytes) -> Iterator[int]:
    found = unpack(kernel.get(netlink.NEXTHOP, bytes(8), {_NHA_ID: identifier}) or b"", 8)
    if _NHA_OIF in found and _NHA_BLACKHOLE not in found:
        yield number(found[_NHA_OIF])
    members = found.get(_NHA_GROUP, b"")
    for at in range(0, len(members), 8):
        yield from _nexthop_legs(kernel, members[at : at + 4])


def _header(route: Route, scope: int, kind: int, flags: int) -> bytes:
    prefix = route.prefix
    return RTMSG.pack(prefix.address.family, prefix.length, 0, 0, 0, PROTOCOL, scope, kind, flags)


def _identity(route: Route) -> Attributes:
    return {
        RTA_DST: route.prefix.address,
        RTA_TABLE: u32(route.table),
        RTA_PRIORITY: u32(route.metric),
    }


def _rule(rule: Rule) -> tuple[bytes, Attributes]:
    return RTMSG.pack(rule.family, 0, 0, 0, 0, 0, 0, _TO_TABLE, 0), {
        FRA_PRIORITY: u32(rule.priority),
        FRA_IIFNAME: rule.incoming.encode() + b"\0" if rule.incoming else None,
        FRA_TABLE: u32(rule.table),
        FRA_UID_RANGE: rule.users,
    }
