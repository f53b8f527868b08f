"""The tables that decide a packet's fate, written in an order that is safe under traffic."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from psid_agent import linux
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.dataplane.ebpf import counters, layout
from psid_agent.dataplane.ebpf.counters import CounterTable
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.marking import MarkingPeriods
from psid_agent.dataplane.ebpf.selectors import Selectors
from psid_agent.dataplane.kernel import clock
from psid_agent.dataplane.network import Network
from psid_agent.dataplane.plan import endpoint, headend, memberships, switching
from psid_agent.dataplane.plan.endpoint import LocalSids
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.memberships import Memberships
from psid_agent.dataplane.plan.switching import LocalLabels
from psid_agent.dataplane.table import Entries, Table, remembered
from psid_agent.model import probes
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, NextHop
from psid_agent.model.documents import PLANES
from psid_agent.stamp.sessions import Roster, Sessions

_TABLES = (
    "settings",
    "local_sids",
    "local_labels",
    "sid_space",
    "steering",
    "policies",
    "encapsulations",
    "memberships",
)


@dataclass(frozen=True)
class Plan:
    """A Config, with the ids and keys that its parts have in the tables."""

    config: Config
    policies: Policies
    memberships: Memberships
    roster: Roster

    @property
    def next_hops(self) -> frozenset[NextHop]:
        return _next_hops(self.config.srv6.local_sid, self.config.mpls.local_label)


@remembered
def _next_hops(local_sids: LocalSids, local_labels: LocalLabels) -> frozenset[NextHop]:
    hops = [each.next_hop for each in local_sids.values()]
    hops += [each.next_hop for each in local_labels.values()]
    return frozenset(hop for hop in hops if hop.address)


@remembered
def _history_keys(policies: Policies, received: Memberships) -> Entries:
    return _keys([*headend.history_keys(policies), *received.periods.values()])


@remembered
def _selector_keys(received: Memberships) -> Entries:
    return _keys(received.selectors)


def _keys(numbers: Iterable[int]) -> Entries:
    return dict.fromkeys(map(layout.u64, numbers), b"")


class Forwarding:
    def __init__(self, maps: Mapping[str, Map], key_files: KeyFiles) -> None:
        tables = {name: CounterTable(name, maps[name]) for name in counters.MAPS}
        self.psids = {plane: tables[f"{plane}_psids"] for plane in PLANES}
        self.reasons = {plane: tables[f"{plane}_reasons"] for plane in PLANES}
        self.lists = tables["list_counters"]
        for table in self.reasons.values():
            if not any(each.since for each in table.all().values()):
                table.reset()
        self.marking_periods = MarkingPeriods(maps["marking_periods"])
        self.selectors = Selectors(maps["selectors"])
        self.sessions = Sessions(maps, key_files)
        self._tables = {name: Table(name, maps[name]) for name in _TABLES}

    def plan(self, config: Config, last: Plan | None) -> Plan:
        """Compile `config`, keeping what still holds of the `last` plan."""
        before, compiled = (last.config, last.policies) if last else (None, {})
        if last and all(map(operator.is_, probes.inputs(config), probes.inputs(last.config))):
            roster = last.roster
        else:
            roster = self.sessions.roster(config)
        policies = headend.compile_policies(config, before, compiled)
        return Plan(config, policies, memberships.of(config), roster)

    def psid_entry(self, psid: Address | int) -> tuple[CounterTable, bytes]:
        """A PSID's table and its key there."""
        if isinstance(psid, int):
            return self.psids["mpls"], layout.u32(psid)
        return self.psids["srv6"], psid

    def write(self, plan: Plan, network: Network, faults: Faults, **settings: int) -> None:
        """Put `plan` into force. Entries are written before the entries that refer to them."""
        tables, config, srv6, policies = self._tables, plan.config, plan.config.srv6, plan.policies
        mpls = config.mpls
        self.marking_periods.write(_history_keys(policies, plan.memberships))
        self.selectors.write(_selector_keys(plan.memberships))
        tables["memberships"].replace(plan.memberships.entries)
        self.sessions.write(plan.roster)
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
        now = clock.read()
        switches = {
            "tai_offset": now.tai_offset,
            "error_estimate": now.error_estimate,
            "has_memberships": bool(plan.memberships.entries),
            "p_flag": srv6.p_flag_mask,
            "p_flag_processing": srv6.p_flag_processing,
            "intermediate": srv6.intermediate_processing,
            "runs_mpls": bool(labels or mpls.psid),
            "mpls_intermediate": mpls.intermediate_processing,
        }
        tables["settings"].write({layout.u32(0): layout.pack("settings", **switches, **settings)})

    def prune(self, plan: Plan) -> None:
        """Remove what `plan`, which is in force, no longer needs. Counters removed here are lost."""
        if self._tables["encapsulations"].has_leftovers:
            linux.await_rcu_grace_period()  # a packet may be copying one right now
            self._tables["encapsulations"].prune()
        for table in (self.lists, *self.psids.values()):
            table.prune()
        self.marking_periods.prune()
        self.selectors.prune()
        self.sessions.prune(plan.roster)
