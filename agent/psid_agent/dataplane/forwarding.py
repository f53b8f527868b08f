"""The tables that decide a packet's fate, written in an order that is safe under traffic."""

from collections.abc import Mapping
from dataclasses import dataclass

from psid_agent import linux
from psid_agent.dataplane import endpoint, headend, layout
from psid_agent.dataplane.counters import CounterTable
from psid_agent.dataplane.endpoint import LocalSids
from psid_agent.dataplane.headend import Faults, Policies
from psid_agent.dataplane.libbpf import Map
from psid_agent.dataplane.network import Network
from psid_agent.dataplane.table import Table, remembered
from psid_agent.model.config import Config, NextHop

REASONS = layout.enumerators("reason")

_TABLES = "settings", "local_sids", "sid_space", "steering", "policies", "encapsulations"


@dataclass(frozen=True)
class Plan:
    """A Config, with the ids that its policies have in the tables."""

    config: Config
    policies: Policies

    @classmethod
    def of(cls, config: Config, last: "Plan | None") -> "Plan":
        before, compiled = (last.config, last.policies) if last else (None, {})
        return cls(config, headend.compile_policies(config, before, compiled))

    @property
    def next_hops(self) -> frozenset[NextHop]:
        return _next_hops(self.config.srv6.local_sid)


@remembered
def _next_hops(local_sids: LocalSids) -> frozenset[NextHop]:
    return frozenset(sid.next_hop for sid in local_sids.values() if sid.next_hop.address)


class Forwarding:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self.psids = CounterTable(maps["srv6_psids"])
        self.lists = CounterTable(maps["list_counters"])
        self.reasons = CounterTable(maps["srv6_reasons"])
        if not any(counters.since for counters in self.reasons.all().values()):
            self.reasons.clear()
        self._tables = {name: Table(name, maps[name]) for name in _TABLES}

    def write(self, plan: Plan, network: Network, faults: Faults, **settings: int) -> None:
        """Put `plan` into force. Entries are written before the entries that refer to them."""
        tables, config, srv6, policies = self._tables, plan.config, plan.config.srv6, plan.policies
        self.psids.write(srv6.psid)
        self.lists.write(headend.counter_keys(policies))
        tables["encapsulations"].write(headend.encapsulation_entries(policies))
        tables["policies"].write(headend.policy_entries(policies, faults))
        tables["sid_space"].replace(
            endpoint.sid_space_entries(
                config.dataplane, srv6.sid_block, srv6.local_sid, srv6.locator, policies, network
            )
        )
        tables["local_sids"].replace(
            endpoint.local_sid_entries(srv6.local_sid, srv6.locator, policies)
        )
        tables["steering"].replace(headend.steering_entries(policies, network))
        tables["policies"].prune()
        switches = {
            "p_flag": srv6.p_flag_mask,
            "p_flag_processing": srv6.p_flag_processing,
            "intermediate": srv6.intermediate_processing,
        }
        tables["settings"].write({layout.u32(0): layout.pack("settings", **switches, **settings)})

    def prune(self) -> None:
        """Remove what the plan in force no longer needs. Counters removed here are lost."""
        if self._tables["encapsulations"].has_leftovers:
            linux.await_rcu_grace_period()  # a packet may be copying one right now
            self._tables["encapsulations"].prune()
        self.lists.prune()
        self.psids.prune()
