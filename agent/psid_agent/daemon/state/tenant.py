"""The state of path-segment-tenant."""

from psid_agent.daemon.state import present, select
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.services import Outcome
from psid_agent.model.addresses import Prefix
from psid_agent.model.reader import Json


def tenants(node: Node, key: str | None) -> list[Json]:
    chosen = select(node.settled.config.tenant, key, str) if node.settled else {}
    found = ((name, list(node.tenant_routes.learned(each.table))) for name, each in chosen.items())
    return [
        {"name": name, "learned-route": [_route(*each) for each in routes]}
        for name, routes in found
        if routes
    ]


def _route(prefix: Prefix, color: int | None, outcome: Outcome) -> Json:
    return present(
        {
            "prefix": str(prefix),
            "service-sid": str(outcome.sid),
            "color": color,
            "policy": outcome.policy,
            "status": outcome.status.value,
        }
    )
