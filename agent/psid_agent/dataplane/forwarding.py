"""The tables that decide a packet's fate, written in an order that is safe under traffic."""

from collections.abc import Mapping
from dataclasses import dataclass

from psid_agent import linux
from psid_agent.dataplane import endpoint, headend, layout, switching
from psid_agent.dataplane.counters import CounterTable
from psid_agent.dataplane.endpoint import LocalSids
from psid_agent.dataplane.headend import Faults, Policies
from psid_agent.dataplane.libbpf import Map
from psid_agent.dataplane.network import Network
from psid_agent.dataplane.switching import LocalLabels
from psid_agent.dataplane.table import Table, remembered
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, NextHop
from psid_agent.model.documents import PLANES

_TABLES = (
    "settings",
    "local_sids",
    "local_labels",
    "sid_space",
    "steering",
    "policies",
    "encapsulations",
)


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
        return _next_hops(self.config.srv6.local_sid, self.config.mpls.local_label)


@remembered
def _next_hops(local_sids: LocalSids, local_labels: LocalLabels) -> frozenset[NextHop]:
    hops = [each.next_hop for each in local_sids.values()]
    hops += [each.next_hop for each in local_labels.values()]
    return frozenset(hop for hop in hops if hop.address)


class Forwarding:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self.psids = {plane: CounterTable(maps[f"{plane}_psids"]) for plane in PLANES}
        self.reasons = {plane: CounterTable(maps[f"{plane}_reasons"]) for plane in PLANES}
        self.lists = CounterTable(maps["list_counters"])
        for table in self.reasons.values():
            if not any(counters.since for counters in table.all().values()):
                table.clear()
        self._tables = {name: Table(name, maps[name]) for name in _TABLES}

    def psid_entry(self, psid: Address | int) -> tuple[CounterTable, bytes]:
        """A PSID's table and its key there."""
        if isinstance(psid, int):
            return self.psids["mpls"], layout.u32(psid)
        return self.psids["srv6"], psid

    def write(self, plan: Plan, network: Network, faults: Faults, **settings: int) -> None:
        """Put `plan` into force. Entries are written before the entries that refer to them."""
        tables, config, srv6, policies = self._tables, plan.config, plan.config.srv6, plan.policies
        mpls = config.mpls
        self.psids["srv6"].write(srv6.psid)
        self.psids["mpls"].write(switching.psid_keys(mpls.psid))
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
        labels = switching.local_label_entries(
            mpls.local_label, switching.learned(mpls.psid), policies
        )
        tables["local_labels"].replace(labels)
        tables["steering"].replace(headend.steering_entries(policies, network))
        tables["policies"].prune()
        switches = {
            "p_flag": srv6.p_flag_mask,
            "p_flag_processing": srv6.p_flag_processing,
            "intermediate": srv6.intermediate_processing,
            "runs_mpls": bool(labels or mpls.psid),
            "mpls_intermediate": mpls.intermediate_processing,
        }
        tables["settings"].write({layout.u32(0): layout.pack("settings", **switches, **settings)})

    def prune(self) -> None:
        """Remove what the plan in force no longer needs. Counters removed here are lost."""
        if self._tables["encapsulations"].has_leftovers:
            linux.await_rcu_grace_period()  # a packet may be copying one right now
            self._tables["encapsulations"].prune()
        for table in (self.lists, *self.psids.values()):
            table.prune()
