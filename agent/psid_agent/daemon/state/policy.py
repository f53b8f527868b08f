"""The state of path-segment-policy."""

import time

from psid_agent.daemon.state import clock, counters, present, select
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.headend import CompiledList, CompiledPolicy
from psid_agent.model.reader import Json


def policies(node: Node, key: str | None) -> list[Json]:
    chosen = select(node.settled.policies, key, str) if node.settled else {}
    boot = clock.boot_time()
    return [_policy(node, policy, boot) for policy in chosen.values()]


def _policy(node: Node, policy: CompiledPolicy, boot: int) -> Json:
    paths = [
        {"name": path, "segment-list": [_segment_list(node, each, boot) for each in lists]}
        for path, lists in policy.lists.items()
    ]
    active, _ = policy.active(node.faults)
    return present(
        {"name": policy.config.name, "active-candidate-path": active, "candidate-path": paths}
    )


def _segment_list(node: Node, each: CompiledList, boot: int) -> Json:
    found = node.maps.lists.get(each.counters)
    return present(
        {
            "name": each.config.name,
            "status": node.faults.get(each.counters, "valid"),
            "path-mtu": node.maps.path_mtus.get(each.path, time.monotonic_ns()),
            "period": counters.periods(node, each.periods, each.config.marking_period),
            "counters": found and counters.traffic(found, boot),
        }
    )
