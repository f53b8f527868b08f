"""From a network's description to each node's configuration, as RFC 7951 JSON."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from psid_agent.client.net.description import Mistake, Network, Node, Path, Tenant
from psid_agent.client.net.lock import Key, Lock
from psid_agent.client.net.parts import Parts, assemble
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json
from psid_agent.validate.yaml_syntax import Value

LIST = "main"  # the name of each candidate path's one segment list

_SRLB = range(15000, 16000)
# Functions under a locator. With next-csid, those below e000 would be read as nodes.
_END, _REFLECTOR = 0x1, 0xE000
_SERVICES, _PSIDS, _MORE_PSIDS = (
    range(0xE001, 0xF000),
    range(0xF001, 0x10000),
    range(0x1000, 0xE000),
)

_Segment = str | int


def derive(network: Network, lock: Lock) -> dict[str, Json]:
    """New values are given out in the order of names, so the file's order does not matter."""
    builder = _Builder(network, lock)
    for node in network.nodes.values():
        builder.add_node(node)
    for name in sorted(network.tenants):
        builder.add_tenant(network.tenants[name])
    for name in sorted(network.paths):
        path = network.paths[name]
        for headend, egress in sorted(path.directions):
            builder.add_direction(path, headend, egress)
    return {name: assemble(builder.parts[name]) for name in network.nodes}


class _Builder:
    def __init__(self, network: Network, lock: Lock) -> None:
        self.parts: dict[str, Parts] = defaultdict(dict)
        self._network, self._lock = network, lock
        written = {name: list(_scalars(node.extra)) for name, node in network.nodes.items()}
        self._hand_labels = {
            int(text)
            for texts in written.values()
            for text in texts
            if text.isdecimal() and len(text) < 8
        }
        self._hand_functions = {n: set(_functions(network.nodes[n], t)) for n, t in written.items()}
        self._known_psids: dict[Key, list[_Segment]] = {}

    def add_node(self, node: Node) -> None:
        parts = self.parts[node.name]
        for name in node.core:
            parts["dataplane", "interface", name] = {"name": name}
        if node.locator:
            parts["srv6", "p-flag-processing"] = True
            parts["srv6", "locator", "main"] = {"name": "main", "prefix": str(node.locator)}
            self._end_sid(node.name)
            if node.source and node.source.bits == 128:
                parts["srv6", "source-address"] = str(node.source)

    def add_tenant(self, tenant: Tenant) -> None:
        for node, site in tenant.sites.items():
            owner = {"tenant": tenant.name} if tenant.table else {}
            for name in site.interfaces:
                self._add(node, "dataplane", "interface", {"name": name, "role": "edge", **owner})
            if tenant.table:
                self._add(node, "tenant", {"name": tenant.name, "table": tenant.table})

    def add_direction(self, path: Path, headend: str, egress: str) -> None:
        policy: Json = {"name": path.name, "candidate-path": [], "prefix": []}
        for way in sorted(path.via):
            self._count(path, way, path.hops(way, headend))
        for rank, way in enumerate(path.via):
            psids = self._psids(path, way, egress)
            segments = _indexed(self._segments(path, path.hops(way, headend)))
            entry = {"name": LIST, "segment": segments, "psid": psids[0], **_marking(path, psids)}
            if self._network.is_compressed and not path.is_mpls:
                entry["compression"] = {"flavor": "next-csid"}
            preference = 100 * (len(path.via) - rank)
            policy["candidate-path"].append(
                {"name": way, "preference": preference, "segment-list": [entry]}
            )
        for name in sorted(path.carries):
            policy["prefix"] += self._steer(path, self._network.tenants[name], headend, egress)
        if path.protect:
            policy["protected"] = policy["numbered"] = True
            primary, *others = (self._psids(path, way, egress)[0] for way in path.via)
            group = {"name": path.name, "primary": primary, "secondary": others, "mode": "lossless"}
            self._add(egress, "protection-group", group)
        if path.probe:
            self._probe(path, headend, egress)
        self._add(headend, "policy", policy)

    def _count(self, path: Path, way: str, hops: Sequence[str]) -> None:
        """The egress owns the PSIDs, and with `loss` each transit node learns them."""
        plane, psids = "mpls" if path.is_mpls else "srv6", self._psids(path, way, hops[-1])
        description = f"{path.name} by {way}, from {hops[0]}"
        for node in hops[1:] if path.loss else hops[-1:]:
            shared: Json = {"pool": "srgb"} if path.is_mpls else {}
            if node != hops[-1]:
                shared["learned"] = self.parts[node][plane, "intermediate-processing"] = True
            first = {"id": psids[0], "description": description, **_marking(path, psids)}
            self._add(node, plane, "psid", first | shared)
            for psid in psids[1:]:
                second = {"id": psid, "description": f"{description} (alternate)"}
                self._add(node, plane, "psid", second | shared)

    def _steer(self, path: Path, tenant: Tenant, headend: str, egress: str) -> list[str]:
        """Adds a tenant's routes. Returns the prefixes that the policy steers by itself."""
        prefixes = list(map(str, tenant.sites[egress].prefixes))
        if tenant.table is None:
            return prefixes
        if path.is_mpls:
            service: _Segment = self._local_label(egress, "tenant", tenant.name)
            exit_ = {"label": service, "action": "pop", "table": tenant.table}
            self._add(egress, "mpls", "local-label", exit_)
        else:
            service = self._under_locator(egress, "sids", [_SERVICES], tenant.name)
            exit_ = {"sid": service, "behavior": "end-dt46", "table": tenant.table}
            self._add(egress, "srv6", "local-sid", exit_)
        for prefix in prefixes:
            route = {"prefix": prefix, "policy": path.name, "service-sid": service}
            self._add(headend, "tenant", tenant.name, "route", route)
        return []

    def _probe(self, path: Path, headend: str, egress: str) -> None:
        profile = f"every-{path.probe}ms"
        self._add(headend, "stamp", "profile", {"name": profile, "interval": path.probe})
        session: Json = {"name": path.name, "policy": path.name, "profile": profile, "gate": True}
        if path.is_mpls:
            session["source-address"] = str(self._network.nodes[headend].source)
            session["reflector"] = label = self._local_label(egress, "reflector")
            self._add(egress, "mpls", "local-label", {"label": label, "action": "timestamp"})
        else:
            session["reflector"] = sid = self._sid(egress, _REFLECTOR)
            self._add(egress, "srv6", "local-sid", {"sid": sid, "behavior": "end-tsf"})
        self._add(headend, "stamp", "session", session)
        for way in path.via:
            pair = {
                "name": f"{path.name.replace('/', '//')} / {way}",
                "type": "co-routed",
                "policy": path.name,
                "candidate-path": way,
                "segment-list": LIST,
                "reverse-psid": self._psids(path, way, headend)[0],
                "reverse-segment": _indexed(self._segments(path, path.hops(way, egress))),
            }
            self._add(headend, "bidirectional-path", pair)

    def _segments(self, path: Path, hops: Sequence[str]) -> list[_Segment]:
        """The last one is the egress's own, and leaves the choice of a table to a service SID."""
        if not path.is_mpls:
            return [self._end_sid(node, decapsulates=node == hops[-1]) for node in hops[1:]]
        labels: list[_Segment] = []
        for node, peer in pairwise(hops):
            labels.append(self._local_label(node, "neighbor", peer))
            hop = self._network.nodes[node].neighbors[peer]._asdict()
            adjacency = {"label": labels[-1], "action": "pop", "next-hop": hop}
            self._add(node, "mpls", "local-label", adjacency)
            block = {"lower-bound": self._network.srgb[0], "upper-bound": self._network.srgb[-1]}
            self.parts[node]["mpls", "srgb"] = block
        own = self._global_label(path, "node", hops[-1])
        self._add(hops[-1], "mpls", "local-label", {"label": own, "action": "pop"})
        return [*labels, own]

    def _end_sid(self, node: str, decapsulates: bool = False) -> str:
        sid = self._sid(node, 0 if self._network.is_compressed else _END)
        entry: Json = {"sid": sid, "behavior": "end", "flavor": []}
        if self._network.is_compressed:
            entry |= {"locator": "main", "flavor": ["next-csid"]}
        entry = self.parts[node].setdefault(("srv6", "local-sid", sid), entry)
        if decapsulates and "usd" not in entry["flavor"]:
            entry["flavor"].append("usd")
        return sid

    def _psids(self, path: Path, way: str, egress: str) -> list[_Segment]:
        """The PSID, and with `loss` its alternate."""
        if found := self._known_psids.get((path.name, way, egress)):
            return found
        keys = [(path.name, way), (path.name, way, "alternate")][: 2 if path.loss else 1]
        ranges = [_PSIDS] if self._network.is_compressed else [_PSIDS, _MORE_PSIDS]
        found = self._known_psids[path.name, way, egress] = [
            self._global_label(path, "psid", egress, *key)
            if path.is_mpls
            else self._under_locator(egress, "psids", ranges, *key)
            for key in keys
        ]
        return found

    def _sid(self, node: str, function: int) -> str:
        locator = self._network.nodes[node].locator
        assert locator is not None
        return str(Address.from_int(int(locator.address) | function << 112 - locator.length))

    def _under_locator(self, node: str, kind: str, ranges: Sequence[range], *key: str) -> str:
        space = self._lock.space((kind, node), ranges, self._hand_functions[node])
        if (function := space.number(*key)) is None:
            message = f"all {sum(map(len, ranges)):,} {kind[:-1].upper()}s of {node} are in use"
            raise Mistake(self._network.nodes[node].place, message)
        return self._sid(node, function)

    def _local_label(self, node: str, *key: str) -> int:
        if label := self._lock.space(("srlb", node), [_SRLB], self._hand_labels).number(*key):
            return label
        raise Mistake(self._network.nodes[node].place, f"the SRLB of {node} is full")

    def _global_label(self, path: Path, *key: str) -> int:
        if label := self._lock.space(("srgb",), [self._network.srgb], self._hand_labels).number(
            *key
        ):
            return label
        raise Mistake(path.place, "the SRGB is full", "widen it, as in `srgb: 16000-99999`")

    def _add(self, node: str, *place: str | Json) -> None:
        """`place` is the names that lead to a list, and then an entry whose first member is its key."""
        *names, entry = place
        assert isinstance(entry, dict)
        self.parts[node][*map(str, names), str(next(iter(entry.values())))] = entry


def _indexed(segments: Sequence[_Segment]) -> list[Json]:
    return [
        {"index": index, "label" if isinstance(each, int) else "sid": each}
        for index, each in enumerate(segments, 1)
    ]


def _marking(path: Path, psids: Sequence[_Segment]) -> Json:
    return {"alternate-psid": psids[1], "marking-period": path.loss} if path.loss else {}


def _scalars(value: Value | None) -> Iterator[str]:
    if value and isinstance(value.content, str):
        yield value.content
    elif value and not isinstance(inner := value.content, str):
        for each in inner.values() if isinstance(inner, dict) else inner:
            yield from _scalars(each)


def _functions(node: Node, texts: Sequence[str]) -> Iterator[int]:
    """Those of the node's locator that its extras mention."""
    for text in texts:
        with suppress(OSError, ValueError):
            if node.locator and node.locator.covers(address := Address.parse(text)):
                yield int(address) >> 112 - node.locator.length & 0xFFFF
