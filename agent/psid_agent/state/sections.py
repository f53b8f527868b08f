"""Which function gives the state at each path below the top container."""

from collections.abc import Callable, Mapping
from functools import partial

from psid_agent.dataplane.node import Node
from psid_agent.state import Section, counters, dataplane, policy, protection, srv6, stamp


def sections(node: Node, error: Callable[[], str | None]) -> Mapping[str, Section]:
    """`error` says why running is not in force, if it is not."""
    return {
        "dataplane": partial(dataplane.container, node, error),
        "srv6/psid": partial(counters.psids, node, "srv6"),
        "srv6/unknown-psid": partial(srv6.unknown_psids, node),
        "srv6/counters": partial(counters.reasons, node, "srv6"),
        "mpls/psid": partial(counters.psids, node, "mpls"),
        "mpls/counters": partial(counters.reasons, node, "mpls"),
        "policy": partial(policy.policies, node),
        "protection-group": partial(protection.groups, node),
        "bidirectional-path": partial(protection.bidirectional_paths, node),
        "stamp/session": partial(stamp.sessions, node),
        "stamp/clock": stamp.own_clock,
    }
