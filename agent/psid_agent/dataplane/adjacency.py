"""Neighbours that packets are sent to by name. See find_neighbour in bpf/lib/transmit.h."""

import hashlib
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.network import Network
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import NextHop

_KINDS = layout.enumerators("via_kind")
_NUD_NONE, _NUD_STALE, _NUD_FAILED = 0, 0x04, 0x20
_NEEDS_ATTENTION = _NUD_NONE, _NUD_STALE, _NUD_FAILED
_NTF_USE = 1


def stand_in(next_hop: NextHop) -> Prefix:
    """Its made-up address. That follows from its name, since the routes outlast the agent."""
    assert next_hop.address is not None
    digest = hashlib.blake2b(
        f"{next_hop.interface} {next_hop.address}".encode(), digest_size=4
    ).digest()
    first = 32 | digest[0] & 31  # keeps it plain unicast in both families
    return Prefix.host(Address(bytes([first, *digest[1:]]).ljust(len(next_hop.address), b"\0")))


def resolve(netlink: IPRoute, next_hops: Collection[NextHop], network: Network) -> None:
    """Have the kernel find and keep these neighbours. It never sees the labelled packets for them."""
    states = {(n["ifindex"], n.get("dst")): n["state"] for n in netlink.get_neighbours(0)}
    for hop in next_hops:
        device, address = network.devices.get(hop.interface or ""), str(hop.address)
        if (
            device
            and device.has_carrier
            and states.get((device.index, address), 0) in _NEEDS_ATTENTION
        ):
            with suppress(NetlinkError):  # the device has just gone
                netlink.neigh("replace", ifindex=device.index, dst=address, flags=_NTF_USE, state=0)


def via(next_hop: NextHop, table: int | None) -> dict[str, Any]:
    """The fields of a `struct via`."""
    if next_hop.address:
        address = stand_in(next_hop).address
        kind = "neighbour6" if address.bits == 128 else "neighbour4"
        return {"id": int.from_bytes(address[:4]), "kind": _KINDS[kind]}
    return {"id": table, "kind": _KINDS["table"]} if table else {}
