"""Reads the kernel's interfaces and their addresses."""

import socket
import struct
from collections import defaultdict
from collections.abc import Callable

from psid_agent.dataplane.kernel import netlink
from psid_agent.dataplane.kernel.netlink import Netlink, number, text, unpack
from psid_agent.dataplane.kernel.snapshot import Device, Links
from psid_agent.model.addresses import Address, Prefix

IFINFO = struct.Struct("BxHiII")  # family, type, index, flags, and which of those to change
IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINKINFO = 1, 3, 4, 18
IFLA_INFO_KIND, IFLA_INFO_DATA = 1, 2
IFF_UP = 0x1

_IFADDR = struct.Struct("BBBBI")
_IFA_ADDRESS, _IFA_LOCAL, _IFA_BROADCAST = 1, 2, 4
_IFLA_EXT_MASK, _IFLA_PROP_LIST = 29, 52
_SKIP_STATISTICS = netlink.u32(1 << 3)
_ARPHRD_ETHER = 1
_IFF_LOWER_UP = 0x1_0000


def read(kernel: Netlink, takes_xdp: Callable[[int], bool | None] = lambda _: None) -> Links:
    by_device: dict[int, list[Address]] = defaultdict(list)
    addresses, subnets = set(), set()
    for body in kernel.dump(netlink.ADDRESS, bytes(_IFADDR.size)):
        family, length, _, _, index = _IFADDR.unpack_from(body)
        if family in (socket.AF_INET, socket.AF_INET6):
            found = unpack(body, _IFADDR.size)
            address = Address(found.get(_IFA_LOCAL) or found[_IFA_ADDRESS])
            by_device[index].append(address)
            addresses |= {address, Address(found.get(_IFA_BROADCAST, address))}
            if address.is_routable:
                subnets.add(Prefix.around(Address(found.get(_IFA_ADDRESS, address)), length))
    devices = {}
    for body in kernel.dump(netlink.LINK, bytes(IFINFO.size), {_IFLA_EXT_MASK: _SKIP_STATISTICS}):
        _, hardware, index, flags, _ = IFINFO.unpack_from(body)
        found, is_ethernet = unpack(body, IFINFO.size), hardware == _ARPHRD_ETHER
        altnames = netlink.each_attribute(found.get(_IFLA_PROP_LIST, b""))
        devices[index] = Device(
            index=index,
            name=text(found[IFLA_IFNAME]),
            altnames=tuple(text(name) for _, name in altnames),
            kind=text(unpack(found.get(IFLA_LINKINFO, b"")).get(IFLA_INFO_KIND, b"")) or None,
            mac=found.get(IFLA_ADDRESS) if is_ethernet else None,
            mtu=number(found.get(IFLA_MTU)),
            is_up=bool(flags & IFF_UP),
            has_carrier=bool(flags & _IFF_LOWER_UP),
            takes_xdp=takes_xdp(index) if is_ethernet else None,
            addresses=tuple(by_device[index]),
        )
    return Links(devices, frozenset(addresses), frozenset(subnets))
