"""Reads the kernel's interfaces and their addresses."""

import socket
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from psid_agent.dataplane.kernel import netlink, routes, rules
from psid_agent.dataplane.kernel.netlink import Netlink, number, text, unpack
from psid_agent.dataplane.kernel.snapshot import Device, Links
from psid_agent.model.addresses import Address, Prefix
from psid_agent.runtime import host

IFINFO = struct.Struct("BxHiII")  # family, type, index, flags, and which of those to change
IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINKINFO, IFLA_AF_SPEC = 1, 3, 4, 18, 26
IFLA_INFO_KIND, IFLA_INFO_DATA = 1, 2
IFF_UP = 0x1

_IFADDR = struct.Struct("BBBBI")
_IFA_ADDRESS, _IFA_LOCAL, _IFA_BROADCAST = 1, 2, 4
_IFLA_LINK, _IFLA_MASTER, _IFLA_EXT_MASK, _IFLA_LINK_NETNSID, _IFLA_PROP_LIST = 5, 10, 29, 37, 52
_IFLA_VRF_TABLE = 1
_FORWARDING, _RP_FILTER = slice(0, 4), slice(28, 32)  # in the array of a device's IPv4 settings
_TCMSG, _TCA_KIND = struct.Struct("4xi12x"), 1
# These only queue while the link is full, or are no queues at all.
_PLAIN_QDISCS = {
    "noqueue",
    "noop",
    "pfifo_fast",
    "pfifo",
    "fq_codel",
    "fq",
    "mq",
    "ingress",
    "clsact",
}
_SKIP_STATISTICS = netlink.u32(1 << 3)
_ARPHRD_ETHER = 1
_IFF_LOWER_UP = 0x1_0000


def read(kernel: Netlink, xdp_features: Callable[[int], int] = lambda _: 0) -> Links:
    addresses, shaped = _addresses(kernel), _shaped(kernel)
    least_rp_filter = _sysctl("ipv4/conf/all/rp_filter")
    devices = {}
    for body in kernel.dump(netlink.LINK, bytes(IFINFO.size), {_IFLA_EXT_MASK: _SKIP_STATISTICS}):
        _, hardware, index, flags, _ = IFINFO.unpack_from(body)
        found, is_ethernet = unpack(body, IFINFO.size), hardware == _ARPHRD_ETHER
        info = unpack(found.get(IFLA_LINKINFO, b""))
        kind = text(info.get(IFLA_INFO_KIND, b"")) or None
        ipv4 = unpack(unpack(found.get(IFLA_AF_SPEC, b"")).get(socket.AF_INET, b"")).get(1, b"")
        own, broadcasts, subnets = map(tuple, addresses[index])
        devices[index] = Device(
            index=index,
            name=text(found[IFLA_IFNAME]),
            altnames=tuple(
                text(n) for _, n in netlink.each_attribute(found.get(_IFLA_PROP_LIST, b""))
            ),
            kind=kind,
            master=number(found.get(_IFLA_MASTER)),
            parent=number(found.get(_IFLA_LINK))
            if kind == "vlan" and _IFLA_LINK_NETNSID not in found
            else 0,
            table=number(unpack(info[IFLA_INFO_DATA]).get(_IFLA_VRF_TABLE)) if kind == "vrf" else 0,
            mac=found.get(IFLA_ADDRESS) if is_ethernet else None,
            mtu=number(found.get(IFLA_MTU)),
            is_up=bool(flags & IFF_UP),
            has_carrier=bool(flags & _IFF_LOWER_UP),
            is_shaped=index in shaped,
            xdp_features=xdp_features(index) if is_ethernet else 0,
            forwards_ipv4=bool(number(ipv4[_FORWARDING])),
            rp_filter=max(number(ipv4[_RP_FILTER]), least_rp_filter),
            addresses=own,
            broadcasts=broadcasts,
            subnets=subnets,
        )
    return Links(
        devices,
        forwards_ipv6=bool(_sysctl("ipv6/conf/all/forwarding")),
        rules=rules.read(kernel),
        has_tcx=host.kernel_version() >= host.FULL_KERNEL,
        netns=netns_inode(),
    )


def netns_inode() -> int:
    return Path("/proc/thread-self/ns/net").stat().st_ino


def _addresses(kernel: Netlink) -> Mapping[int, tuple[list[Any], list[Any], list[Any]]]:
    """By device: its own addresses, its broadcast addresses and its subnets."""
    by_device: dict[int, tuple[list[Any], list[Any], list[Any]]] = defaultdict(lambda: ([], [], []))
    for body in kernel.dump(netlink.ADDRESS, bytes(_IFADDR.size)):
        family, length, _, _, index = _IFADDR.unpack_from(body)
        if family in routes.FAMILIES:
            found, (own, broadcasts, subnets) = unpack(body, _IFADDR.size), by_device[index]
            own.append(address := Address(found.get(_IFA_LOCAL) or found[_IFA_ADDRESS]))
            if _IFA_BROADCAST in found:
                broadcasts.append(Address(found[_IFA_BROADCAST]))
            if address.is_routable:
                subnets.append(Prefix.around(Address(found.get(_IFA_ADDRESS, address)), length))
    return by_device


def _shaped(kernel: Netlink) -> set[int]:
    return {
        _TCMSG.unpack_from(body)[0]
        for body in kernel.dump(netlink.QDISC, bytes(_TCMSG.size))
        if text(unpack(body, _TCMSG.size).get(_TCA_KIND, b"")) not in _PLAIN_QDISCS
    }


def _sysctl(name: str) -> int:
    try:
        return int(Path("/proc/sys/net", name).read_text())
    except FileNotFoundError:  # IPv6 is turned off
        return 0
