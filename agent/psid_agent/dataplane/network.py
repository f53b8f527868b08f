"""The kernel's interfaces and addresses, as netlink reports them."""

import errno
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from pyroute2 import IPRoute
from pyroute2.netlink import rtnl

from psid_agent.model.addresses import Address

_ARPHRD_ETHER = 1
_IFF_UP = 1
_GROUPS = rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    kind: str | None
    mac: bytes | None  # None unless it is Ethernet
    is_up: bool


@dataclass(frozen=True)
class Network:
    devices: Mapping[str, Device]
    addresses: frozenset[Address]  # unicast and broadcast: all that the node takes for itself


def survey(netlink: IPRoute) -> Network:
    devices = [
        Device(
            index=link["index"],
            name=link.get("ifname"),
            kind=link.get(("linkinfo", "kind")),
            mac=bytes.fromhex(link.get("address").replace(":", ""))
            if link["ifi_type"] == _ARPHRD_ETHER
            else None,
            is_up=bool(link["flags"] & _IFF_UP),
        )
        for link in netlink.get_links()
    ]
    addresses = frozenset(
        Address.parse(text)
        for entry in netlink.get_addr()
        for text in (entry.get("local") or entry.get("address"), entry.get("broadcast"))
        if text and entry["family"] in (socket.AF_INET, socket.AF_INET6)
    )
    return Network({device.name: device for device in devices}, addresses)


class NetworkEvents:
    """Tells whether a new survey is due. What changed is not parsed, so none can be missed."""

    def __init__(self) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self._socket.bind((0, _GROUPS))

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
