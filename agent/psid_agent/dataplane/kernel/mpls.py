"""Linux's own MPLS routes, with which the kernel backend switches what arrives with labels."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from psid_agent.dataplane.kernel import netlink
from psid_agent.dataplane.kernel.netlink import Netlink, number, u32, unpack
from psid_agent.dataplane.kernel.routes import (
    LOOPBACK,
    MAIN,
    PROTOCOL,
    RTA_DST,
    RTA_OIF,
    RTMSG,
    UNICAST,
)
from psid_agent.dataplane.reconciler import Kind
from psid_agent.errors import PsidError
from psid_agent.model.addresses import Address

AF_MPLS = 28

_RTA_VIA, _RTA_NEWDST, _RTA_TTL_PROPAGATE = 18, 19, 26
_HEADER = RTMSG.pack(AF_MPLS, 20, 0, 0, MAIN, PROTOCOL, 0, UNICAST, 0)


class LabelTarget(NamedTuple):
    """A pop for this node is a route to `lo`, where what lies beneath comes in again."""

    device: int = LOOPBACK
    address: Address | None = None
    labels: tuple[int, ...] = ()


def is_available() -> bool:
    return Path("/proc/sys/net/mpls").is_dir()


class LabelRoutes(Kind[int, LabelTarget]):
    """An MPLS route has no metric, so ours are those with our protocol."""

    name = "MPLS routes"

    def __init__(self, kernel: Netlink) -> None:
        self._kernel = kernel

    def read(self, wanted: Mapping[int, LabelTarget]) -> dict[int, LabelTarget]:
        routes = {}
        header = RTMSG.pack(AF_MPLS, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
        for body in self._kernel.dump(netlink.ROUTE, header) if is_available() else ():
            found = unpack(body, RTMSG.size)
            routes[_labels(found[RTA_DST])[0]] = LabelTarget(
                number(found.get(RTA_OIF)),
                Address(found[_RTA_VIA][2:]) if _RTA_VIA in found else None,
                _labels(found.get(_RTA_NEWDST, b"")),
            )
        return routes

    def put(self, key: int, value: LabelTarget, exists: bool) -> None:
        attributes = {
            RTA_DST: _stack((key,)),
            RTA_OIF: u32(value.device),
            _RTA_TTL_PROPAGATE: b"\0",  # as on XDP, the labels' TTL does not go into the IP packet
            _RTA_VIA: value.address and struct.pack("H", value.address.family) + value.address,
            _RTA_NEWDST: _stack(value.labels) or None,
        }
        flags = netlink.CREATE | (netlink.REPLACE if exists else netlink.EXCLUSIVE)
        try:
            self._kernel.new(netlink.ROUTE, flags, _HEADER, attributes)
        except FileExistsError:
            raise PsidError("Linux has somebody else's route for it") from None

    def remove(self, key: int) -> None:
        self._kernel.delete(netlink.ROUTE, _HEADER, {RTA_DST: _stack((key,))})

    def describe(self, key: int) -> str:
        return f"the route for the label {key}"


def _stack(labels: tuple[int, ...]) -> bytes:
    entries = (label << 12 | (at == len(labels)) << 8 for at, label in enumerate(labels, 1))
    return b"".join(entry.to_bytes(4) for entry in entries)


def _labels(stack: bytes) -> tuple[int, ...]:
    return tuple(entry >> 12 for (entry,) in struct.iter_unpack("!I", stack))
