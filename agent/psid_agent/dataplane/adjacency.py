"""Neighbours that packets are sent to by name. See find_route in bpf/transmit.h."""

import hashlib
from typing import Any

from psid_agent.dataplane import layout
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import NextHop

_KINDS = layout.enumerators("via_kind")


def stand_in(next_hop: NextHop) -> Prefix:
    """Its made-up address. That follows from its name, since the routes outlast the agent."""
    assert next_hop.address is not None
    digest = hashlib.blake2b(
        f"{next_hop.interface} {next_hop.address}".encode(), digest_size=4
    ).digest()
    first = 32 | digest[0] & 31  # keeps it plain unicast in both families
    return Prefix.host(Address(bytes([first, *digest[1:]]).ljust(len(next_hop.address), b"\0")))


def via(next_hop: NextHop, table: int | None) -> dict[str, Any]:
    """The fields of a `struct via`."""
    if next_hop.address:
        address = stand_in(next_hop).address
        kind = "neighbour6" if address.bits == 128 else "neighbour4"
        return {"id": int.from_bytes(address[:4]), "kind": _KINDS[kind]}
    return {"id": table, "kind": _KINDS["table"]} if table else {}
