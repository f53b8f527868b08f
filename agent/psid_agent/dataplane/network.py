"""The kernel's interfaces and addresses, as netlink reports them."""

import errno
import socket
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyroute2 import IPRoute
from pyroute2.netlink import rtnl

from psid_agent.model.addresses import Address, Prefix

DEVICE_EVENTS = rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR
ROUTE_EVENTS = rtnl.RTMGRP_IPV6_ROUTE | rtnl.RTMGRP_IPV4_ROUTE
NEIGHBOUR_EVENTS = rtnl.RTMGRP_NEIGH

_ARPHRD_ETHER = 1
_IFF_UP, _IFF_LOWER_UP = 0x1, 0x1_0000


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    kind: str | None
    mac: bytes | None  # None unless it is Ethernet
    is_up: bool
    has_carrier: bool
    addresses: tuple[Address, ...]


@dataclass(frozen=True)
class Network:
    devices: Mapping[str, Device]
    addresses: frozenset[Address]  # unicast and broadcast: all that the node takes for itself
    subnets: frozenset[Prefix]

    def source_address(self, device: Device, bits: int) -> Address | None:
        """A routable address of `device`, or failing that of the node."""
        candidates = (a for each in (device, *self.devices.values()) for a in each.addresses)
        return next((a for a in candidates if a.bits == bits and a.is_routable), None)


def survey(netlink: IPRoute) -> Network:
    by_device: dict[int, list[Address]] = defaultdict(list)
    addresses, subnets = set(), set()
    for entry in netlink.get_addr():
        if entry["family"] in (socket.AF_INET, socket.AF_INET6):
            address = Address.parse(entry.get("local") or entry.get("address"))
            by_device[entry["index"]].append(address)
            addresses |= {address, Address.parse(entry.get("broadcast") or str(address))}
            if address.is_routable:
                subnets.add(Prefix.around(Address.parse(entry.get("address")), entry["prefixlen"]))
    devices = [_device(link, by_device[link["index"]]) for link in netlink.get_links()]
    return Network({each.name: each for each in devices}, frozenset(addresses), frozenset(subnets))


def _device(link: Any, addresses: list[Address]) -> Device:
    is_ethernet = link["ifi_type"] == _ARPHRD_ETHER
    return Device(
        index=link["index"],
        name=link.get("ifname"),
        kind=link.get(("linkinfo", "kind")),
        mac=bytes.fromhex(link.get("address").replace(":", "")) if is_ethernet else None,
        is_up=bool(link["flags"] & _IFF_UP),
        has_carrier=bool(link["flags"] & _IFF_LOWER_UP),
        addresses=tuple(addresses),
    )


class Events:
    """Tells whether it is time to look again. What changed is not parsed, so none can be missed."""

    def __init__(self, groups: int) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self._socket.bind((0, groups))

    def fileno(self) -> int:
        return self._socket.fileno()

    def drain(self) -> bool:
        """Whether anything has happened since the last call."""
        happened = False
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return happened
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
            happened = True

    def close(self) -> None:
        self._socket.close()
