"""Rules for what leads packets into policies: `policy/prefix`, and the routes of tenants."""

from collections.abc import Iterator

from psid_agent.model.addresses import Prefix
from psid_agent.model.config import Config
from psid_agent.model.findings import Finding, policy_path, route_path, warning
from psid_agent.model.reader import changed


def check(config: Config, since: Config | None) -> Iterator[Finding]:
    yield from _each_prefix_has_one_policy(config)
    for policy in changed(config.policy, since.policy if since else {}):
        for prefix in sorted(each for each in policy.prefix if not each.is_routable):
            yield warning(policy_path(policy.name).entry("prefix", ".", prefix), _idle(prefix))
    tenants = since.tenant if since else {}
    for tenant in changed(config.tenant, tenants):
        before = tenants[tenant.name].route if tenant.name in tenants else {}
        for route in changed(tenant.route, before):
            if not route.prefix.is_routable:
                yield warning(route_path(tenant.name, route.prefix), _idle(route.prefix))


def _idle(prefix: Prefix) -> str:
    return f"{prefix} has no routable unicast address, so it steers nothing"


def _each_prefix_has_one_policy(config: Config) -> Iterator[Finding]:
    owners: dict[Prefix, str] = {}
    for policy in config.policy.values():
        for prefix in policy.prefix:
            if (owner := owners.setdefault(prefix, policy.name)) != policy.name:
                yield Finding(
                    policy_path(policy.name).entry("prefix", ".", prefix),
                    f"{prefix} is already steered into policy {owner!r}",
                )
