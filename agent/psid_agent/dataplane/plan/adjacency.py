"""Neighbours that packets are sent to by name. See find_neighbour in bpf/lib/transmit.h."""

import hashlib
from collections.abc import Mapping
from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.neighbours import Neighbour
from psid_agent.dataplane.kernel.routes import Owner, Route, Target
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.plan.cache import cached
from psid_agent.errors import PsidError
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import LocalLabel, LocalSid, NextHop

_KINDS = layout.enumerators("via_kind")


@cached
def next_hops(
    local_sids: Mapping[Address, LocalSid], local_labels: Mapping[int, LocalLabel]
) -> frozenset[NextHop]:
    hops = [each.next_hop for each in local_sids.values()]
    hops += [each.next_hop for each in local_labels.values()]
    return frozenset(hop for hop in hops if hop.address)


@cached
def routes(hops: frozenset[NextHop], links: Links, owner: Owner) -> Mapping[Route, Target]:
    if len(set(map(_stand_in, hops))) < len(hops):
        raise PsidError("two next hops have the same hash; give one of them another address")
    return {
        Route(owner.adjacency_table, _stand_in(hop), owner.metric): Target(
            device=device.index, gateway=hop.address
        )
        for hop in hops
        if (device := links.named(hop.interface)) and device.is_up
    }


@cached
def kept_resolved(local_labels: Mapping[int, LocalLabel], links: Links) -> frozenset[Neighbour]:
    """Linux cannot hold a labelled packet while it looks for the neighbour."""
    return frozenset(
        Neighbour(device.index, hop.address)
        for hop in {each.next_hop for each in local_labels.values()}
        if hop.address and (device := links.named(hop.interface)) and device.has_carrier
    )


def via(next_hop: NextHop, table: int | None) -> dict[str, Any]:
    """The fields of a `struct via`."""
    if next_hop.address:
        address = _stand_in(next_hop).address
        kind = "neighbour6" if address.bits == 128 else "neighbour4"
        return {"id": int.from_bytes(address[:4]), "kind": _KINDS[kind]}
    return {"id": table, "kind": _KINDS["table"]} if table else {}


def _stand_in(next_hop: NextHop) -> Prefix:
    """Its made-up address. That follows from its name, since the routes outlast the agent."""
    assert next_hop.address is not None
    name = f"{next_hop.interface} {next_hop.address}"
    digest = hashlib.blake2b(name.encode(), digest_size=4).digest()
    first = 32 | digest[0] & 31  # keeps it plain unicast in both families
    return Prefix.host(Address(bytes([first, *digest[1:]]).ljust(len(next_hop.address), b"\0")))
