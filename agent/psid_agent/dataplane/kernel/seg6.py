"""Linux's own SRv6: the `encap seg6` and `encap seg6local` of routes and of nexthop objects."""

import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from psid_agent.dataplane.kernel.netlink import number, unpack
from psid_agent.dataplane.kernel.routes import (
    RTA_DST,
    RTA_GATEWAY,
    RTA_MULTIPATH,
    RTA_NH_ID,
    RTA_OIF,
    RTA_PRIORITY,
    RTA_TABLE,
    RTMSG,
)
from psid_agent.model.addresses import Address, Prefix

_RTA_SRC, _RTA_VIA, _RTA_ENCAP_TYPE = 2, 18, 21
_NHA_ID, _NHA_GROUP, _NHA_ENCAP_TYPE = 1, 2, 7
_SEG6, _SEG6_LOCAL = 5, 7
_IP_IN_IP_MODES = 1, 3  # encap and encap.red
_ACTION, _TABLE, _VRF_TABLE, _FLAVORS = 1, 3, 9, 11
_OPERATIONS, _BLOCK_BITS, _CSID_BITS = 1, 2, 3
_BEHAVIORS = (
    *("unknown", "end", "end-x", "end-t", "end-dx2", "end-dx6", "end-dx4", "end-dt6", "end-dt4"),
    *("end-b6", "end-b6-encaps", "end-bm", "end-s", "end-as", "end-am", "end-bpf", "end-dt46"),
)
_FLAVOR_BITS = {"psp": 1, "usp": 2, "usd": 3, "next-csid": 4}
# How Linux starts a route's attributes: the table, then the length and type of the next.
_START = struct.Struct("HHIHH")
_WAYS = RTA_OIF, RTA_GATEWAY, _RTA_VIA, RTA_MULTIPATH
_BGP = 186


class LinuxSid(NamedTuple):
    behavior: str
    flavors: tuple[str, ...] = ()
    table: int = 0
    block_length: int = 0
    csid_length: int = 0


class Encapsulation(NamedTuple):
    service_sids: tuple[Address, ...] = ()  # of all its next hops, or none unless each has one
    sid: LinuxSid | None = None


class LinuxRoute(NamedTuple):
    """The best of a prefix's routes sorts first."""

    rank: tuple[int, bytes, int]  # tells it from the others of its prefix
    is_bgp: bool
    nexthop: int
    encapsulation: Encapsulation  # unless the nexthop object has it
    legs: int = 0  # a hash of its next hops


class Nexthop(NamedTuple):
    encapsulation: Encapsulation
    members: tuple[int, ...] = ()


PLAIN = Encapsulation()


def route(body: bytes) -> tuple[int, Prefix, LinuxRoute]:
    """Its table, too. Routes that differ only in their prefix are parsed once."""
    _, first, table, size, second = _START.unpack_from(body.ljust(24, b"\0"), RTMSG.size)
    if first == RTA_TABLE and second == RTA_DST:
        address, rest = body[24 : 20 + size], body[20 + size :]
    else:
        found, rest = unpack(body, RTMSG.size), body[RTMSG.size :]
        table, address = number(found.get(RTA_TABLE)), found.get(RTA_DST, b"")
    address = address or bytes(4 if body[0] == socket.AF_INET else 16)
    return table, Prefix(Address(address), body[1]), _route(body[3], body[5], rest)


def nexthop(body: bytes) -> tuple[int, Nexthop]:
    found = unpack(body, 8)
    group = found.get(_NHA_GROUP, b"")
    members = tuple(number(group[at : at + 4]) for at in range(0, len(group), 8))
    return number(found[_NHA_ID]), Nexthop(_encapsulation(found, _NHA_ENCAP_TYPE), members)


def combined(legs: Sequence[Encapsulation]) -> Encapsulation:
    if len(legs) == 1 or not all(each.service_sids for each in legs):
        return legs[0] if len(legs) == 1 else Encapsulation(sid=legs[0].sid)
    return Encapsulation(tuple(sorted({sid for each in legs for sid in each.service_sids})))


@lru_cache(maxsize=4096)
def _route(tos: int, protocol: int, attributes: bytes) -> LinuxRoute:
    found = unpack(attributes)
    metric, source = number(found.get(RTA_PRIORITY)), found.get(_RTA_SRC, b"")
    if tos or source:  # it takes only some of the prefix's packets, so Linux has to choose
        return LinuxRoute((-1 - tos, source, metric), False, 0, PLAIN)
    rank, is_bgp = (0, b"", metric), protocol == _BGP
    if RTA_NH_ID in found:
        return LinuxRoute(rank, is_bgp, number(found[RTA_NH_ID]), PLAIN)
    legs = list(_legs(found.get(RTA_MULTIPATH, b""))) or [found]
    whole = combined([_encapsulation(each, _RTA_ENCAP_TYPE) for each in legs])
    return LinuxRoute(rank, is_bgp, 0, whole, hash(tuple(map(found.get, _WAYS))))


def _legs(data: bytes) -> Iterator[dict[int, bytes]]:
    while data:
        length = max(number(data[:2]), 8)
        yield unpack(data[:length], 8)
        data = data[length + 3 & ~3 :]


def _encapsulation(found: Mapping[int, bytes], type_at: int) -> Encapsulation:
    """Routes and nexthop objects both have its details in the attribute after its type."""
    kind, details = number(found.get(type_at)), unpack(found.get(type_at + 1, b""))
    if kind == _SEG6 and number((tunnel := details.get(1, b""))[:4]) in _IP_IN_IP_MODES:
        return Encapsulation((Address(tunnel[12:28]),))  # after the mode and the SRH's fixed part
    if kind != _SEG6_LOCAL:
        return PLAIN
    action, flavors = number(details.get(_ACTION)), unpack(details.get(_FLAVORS, b""))
    operations = number(flavors.get(_OPERATIONS))
    sid = LinuxSid(
        _BEHAVIORS[action if action < len(_BEHAVIORS) else 0],
        tuple(name for name, bit in _FLAVOR_BITS.items() if operations >> bit & 1),
        number(details.get(_VRF_TABLE) or details.get(_TABLE)),
        number(flavors.get(_BLOCK_BITS)),
        number(flavors.get(_CSID_BITS)),
    )
    return Encapsulation(sid=sid)
