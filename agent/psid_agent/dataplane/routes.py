"""The routes that the agent adds, and how it tells them from anyone else's."""

import errno
import socket
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError

from psid_agent.errors import PsidError
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Config

PROTOCOL = 213  # unassigned in rt_protos

_MAIN, _LOCAL = 254, 255
_RTN_LOCAL, _RTN_UNREACHABLE = 2, 7
_LOOPBACK = 1


class Route(NamedTuple):
    prefix: Prefix
    type: int
    table: int


def wanted_routes(config: Config) -> Iterator[Route]:
    for locator in config.srv6.locator.values():  # or unassigned SIDs would follow a default route
        yield Route(locator.prefix, _RTN_UNREACHABLE, _MAIN)
    for sid in config.srv6.local_sid:  # so that the kernel answers a ping to it
        yield Route(Prefix.host(sid), _RTN_LOCAL, _LOCAL)


class Routes:
    """A route is ours if it has our protocol and this instance's metric, which loses to others."""

    def __init__(self, netlink: IPRoute, instance: str) -> None:
        self._netlink = netlink
        self._metric = 0x7000_0000 | int(instance, 16)
        self._added: set[Route] = set()
        self.recount()

    def recount(self) -> None:
        """Learn which of our routes the kernel has."""
        self._added = {
            Route(Prefix(Address.parse(route.get("dst")), route["dst_len"]), route["type"], table)
            for route in self._netlink.route("dump", family=socket.AF_INET6, proto=PROTOCOL)
            if route.get("priority") == self._metric and (table := route.get("RTA_TABLE"))
        }

    def replace(self, wanted: Set[Route]) -> None:
        for route in wanted - self._added:
            self._request("add", route, tolerated=errno.EEXIST)
            self._added.add(route)
        for route in self._added - wanted:
            self._request("del", route, tolerated=errno.ESRCH)
            self._added.remove(route)

    def _request(self, verb: str, route: Route, tolerated: int) -> None:
        fields: dict[str, Any] = {"oif": _LOOPBACK} if route.type == _RTN_LOCAL else {}
        try:
            self._netlink.route(
                verb,
                family=route.prefix.address.family,
                dst=str(route.prefix.address),
                dst_len=route.prefix.length,
                type=route.type,
                table=route.table,
                proto=PROTOCOL,
                priority=self._metric,
                **fields,
            )
        except NetlinkError as error:
            if error.code != tolerated:
                raise PsidError(f"cannot {verb} a route for {route.prefix}: {error}") from error
