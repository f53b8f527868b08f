"""A configuration with the ids and keys that its parts have in the tables."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass

from psid_agent.dataplane.plan import headend, memberships, reflector, stamp
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.dataplane.plan.memberships import Memberships
from psid_agent.dataplane.plan.stamp import Sessions
from psid_agent.model import probes
from psid_agent.model.config import Config


@dataclass(frozen=True)
class Plan:
    config: Config
    policies: Policies
    memberships: Memberships
    sessions: Sessions
    returns: reflector.ReturnLists


def of(config: Config, last: Plan | None = None, ssids: Mapping[int, int] | None = None) -> Plan:
    """Keeps what still holds of the `last` plan, or else the `ssids` that the last run left."""
    if last and all(map(operator.is_, probes.inputs(config), probes.inputs(last.config))):
        sessions = last.sessions
    else:
        sessions = stamp.compile_sessions(
            config, last.sessions if last else Sessions({}, ssids or {})
        )
    before, compiled = (last.config, last.policies) if last else (None, {})
    policies = headend.compile_policies(config, before, compiled)
    returns = reflector.NO_RETURN_LISTS
    if config.stamp.reflector:
        returns = reflector.compile_returns(
            config.srv6, policies, last.returns if last else returns
        )
    return Plan(config, policies, memberships.of(config), sessions, returns)
