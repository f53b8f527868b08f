"""Which function gives the state at each path below the top container, and how much that is."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from psid_agent.daemon.stamp.sender import Sender
from psid_agent.daemon.state import (
    Section,
    counters,
    dataplane,
    policy,
    protection,
    select,
    srv6,
    stamp,
    tenant,
)
from psid_agent.daemon.state.drops import RecentDrops
from psid_agent.dataplane.node import Node
from psid_agent.model.config import Config
from psid_agent.model.outline import Chain, Kind, SchemaNode
from psid_agent.model.reader import Json

_BYTES_PER_NODE = 128  # of a reader's memory, for each node that a list entry may have


class Sections:
    def __init__(
        self,
        node: Node,
        sender: Sender,
        drops: RecentDrops,
        running: Callable[[], Config | None],
        error: Callable[[], str | None],
        color_error: Callable[[], str | None],
    ) -> None:
        """`error` says why running is not in force, if it is not."""
        self._node, self._running = node, running
        key_files = sender.key_files
        self.by_path: Mapping[str, Section] = {
            "dataplane": partial(dataplane.container, node, error, color_error),
            "srv6/psid": partial(counters.psids, node, "srv6"),
            "srv6/learned-sid": partial(srv6.learned, node),
            "srv6/unknown-psid": partial(srv6.unknown_psids, node),
            "srv6/counters": partial(counters.reasons, node, "srv6"),
            "mpls/psid": partial(counters.psids, node, "mpls"),
            "mpls/counters": partial(counters.reasons, node, "mpls"),
            "policy": partial(policy.policies, node),
            "tenant": partial(tenant.tenants, node),
            "protection-group": partial(protection.groups, node),
            "bidirectional-path": partial(protection.bidirectional_paths, node, key_files),
            "stamp/session": partial(stamp.sessions, node, key_files),
            "stamp/reflector": partial(stamp.reflector, node, lambda: sender.listener.error),
            "stamp/clock": stamp.own_clock,
            "oam": partial(drops.oam, node),
        }

    def members(self, chain: Chain) -> Json:
        """The top container's members, with the state at `chain` and perhaps more."""
        members: Json = {}
        below = chain[1:]
        for path, section in self.by_path.items() if chain[-1].node.has_state else ():
            *parents, name = names = path.split("/")
            if any(step.node.name != part for step, part in zip(below, names, strict=False)):
                continue
            key = below[len(parents)].key if len(below) > len(parents) else None
            if value := section(None if key is None else str(key)):
                holder = members
                for parent in parents:
                    holder = holder.setdefault(parent, {})
                holder[name] = value
        return members

    def size(self, chain: Chain) -> int:
        """Roughly, the bytes of memory that reading the data at `chain` takes."""
        nodes = _nodes(self._running(), chain[0].node, chain[1:])
        names = [step.node.name for step in chain[1:3]]
        if names == ["tenant", "learned-route"][: len(names)]:
            entry = chain[0].node.children["tenant"].children["learned-route"]
            nodes += _width(entry) * self._node.tenant_routes.learned_count
        return _BYTES_PER_NODE * nodes


def _nodes(value: Any, node: SchemaNode, below: Chain) -> int:
    count = 0
    for child in [below[0].node] if below else node.children.values():
        held = getattr(value, child.name.replace("-", "_"), None)
        if child.kind is Kind.CONTAINER:
            count += _nodes(held, child, below[1:])
        elif child.kind is Kind.LIST:
            is_one = bool(below) and below[0].key is not None
            count += _width(child) * (1 if is_one else len(held or ()))
            if child.name == "tenant" and held:  # one entry may hold all the routes there are
                chosen = select(held, below[0].key if below else None, str)
                count += sum(_nodes(each, child, below[1:]) for each in chosen.values())
    return count


@cache
def _width(entry: SchemaNode) -> int:
    return 1 + sum(1 for _ in entry.descendants())
