"""What the nodes of an SR-MPLS domain must agree on."""

from collections.abc import Iterator

from psid_agent.model import labels
from psid_agent.model.config import Backend, Pool
from psid_agent.model.findings import DATAPLANE, MPLS
from psid_agent.model.rules.domain.network import Mismatch, Network, Route, Where, conflict, unknown


def check(network: Network) -> Iterator[Mismatch]:
    yield from _one_owner_for_each_global_psid(network)
    for route in network.routes():
        if isinstance(psid := route.segment_list.psid, int) and route.segment_list.labels:
            yield from _egress_counts(network, route, psid)


def egresses(network: Network, route: Route, seen: tuple[int, ...] = ()) -> list[Where]:
    """Where a list may end: at a node that pops its last label for itself, or where its binding ends.

    Configurations do not say who is whose neighbour, so a label of local meaning may fit several.
    """
    last = next(
        (each for each in route.segment_list.labels[::-1] if each not in labels.EXPLICIT_NULLS), 0
    )
    found = [
        Where(node, MPLS.entry("local-label", "label", last)) for node in network.popping(last)
    ]
    if last not in seen:
        for bound in network.bound_to(last):
            found += egresses(network, bound, (*seen, last))
    return found


def _one_owner_for_each_global_psid(network: Network) -> Iterator[Mismatch]:
    owners: dict[int, str] = {}
    segments: dict[int, list[str]] = {}
    for node, config in network.configs.items():
        for label in config.mpls.local_label:
            segments.setdefault(label, []).append(node)
    psids = [
        (n, p)
        for n, c in network.configs.items()
        for p in c.mpls.psid.values()
        if p.pool is Pool.SRGB
    ]
    for node, psid in psids:
        if psid.learned:
            continue
        if (owner := owners.setdefault(psid.id, node)) != node:
            message = f"{owner} owns {psid.id} too, and a label of the SRGB is global"
            yield conflict(_entry(node, psid.id), message, _entry(owner, psid.id))
        for other in segments.get(psid.id, []):
            if other != node:
                there = Where(other, MPLS.entry("local-label", "label", psid.id))
                yield conflict(_entry(node, psid.id), f"{psid.id} is a segment in {other}", there)
    for node, psid in psids:
        if psid.id not in owners:
            yield unknown(_entry(node, psid.id), f"no node owns {psid.id}")


def _egress_counts(network: Network, route: Route, psid: int) -> Iterator[Mismatch]:
    here, candidates = route.where / "psid", egresses(network, route)
    tables = {egress: network.configs[egress.node].mpls.psid for egress in candidates}
    owning = [
        egress for egress, table in tables.items() if psid in table and not table[psid].learned
    ]
    if not candidates:
        yield unknown(here, f"no node has {route.segment_list.labels[-1]} as a label of its own")
    elif not owning:
        yield conflict(
            here, f"the list ends at {candidates[0].node}, which owns no PSID {psid}", candidates[0]
        )
    elif route.segment_list.entropy_label:
        for egress in owning:
            if network.configs[egress.node].dataplane.backend is Backend.KERNEL:
                message = (
                    f"{egress.node} has the kernel backend, and Linux cannot pop an entropy label"
                )
                yield conflict(
                    route.where / "entropy-label",
                    message,
                    Where(egress.node, DATAPLANE / "backend"),
                )


def _entry(node: str, psid: int) -> Where:
    return Where(node, MPLS.entry("psid", "id", psid))
