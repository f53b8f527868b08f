"""Has Linux resolve and verify the neighbours whose packets it never sees."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from psid_agent.dataplane.kernel import netlink
from psid_agent.dataplane.kernel.netlink import Netlink, unpack
from psid_agent.dataplane.kernel.routes import FAMILIES
from psid_agent.model.addresses import Address

_NDMSG = struct.Struct("B3xiHBB")  # family, device, state, flags, type
_NDA_DST, _NDA_LLADDR = 1, 2
_NUD_NONE, _NUD_STALE, _NUD_FAILED = 0, 0x04, 0x20
_NTF_USE = 1


class Neighbour(NamedTuple):
    device: int
    address: Address


def of_message(body: bytes) -> Neighbour:
    address = unpack(body, _NDMSG.size).get(_NDA_DST, b"")
    return Neighbour(_NDMSG.unpack_from(body)[1], Address(address))


def stale(kernel: Netlink) -> Mapping[Neighbour, bytes]:
    """The MAC addresses that Linux would verify if it sent a packet to them (RFC 4861, 7.3.3)."""
    return {
        of_message(body): unpack(body, _NDMSG.size).get(_NDA_LLADDR, b"")
        for family in FAMILIES
        for body in kernel.dump(netlink.NEIGHBOUR, _NDMSG.pack(family, 0, 0, 0, 0))
        if _NDMSG.unpack_from(body)[2] == _NUD_STALE
    }


def use(kernel: Netlink, neighbour: Neighbour) -> None:
    """As if Linux had a packet for it. It looks first, since this would undo a permanent entry."""
    device, address = neighbour
    found = kernel.get(
        netlink.NEIGHBOUR, _NDMSG.pack(address.family, device, 0, 0, 0), {_NDA_DST: address}
    )
    if found is None or _NDMSG.unpack_from(found)[2] in (_NUD_NONE, _NUD_STALE, _NUD_FAILED):
        header = _NDMSG.pack(address.family, device, 0, _NTF_USE, 0)
        with suppress(OSError):  # the device has just gone
            flags = netlink.CREATE | netlink.REPLACE
            kernel.new(netlink.NEIGHBOUR, flags, header, {_NDA_DST: address})
