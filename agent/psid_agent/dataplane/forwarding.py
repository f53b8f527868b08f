"""The tables that decide a packet's fate, written in an order that is safe under traffic."""

from collections.abc import Mapping
from dataclasses import dataclass

from psid_agent import linux
from psid_agent.dataplane import endpoint, headend, layout
from psid_agent.dataplane.counters import CounterTable
from psid_agent.dataplane.headend import CompiledPolicy
from psid_agent.dataplane.libbpf import Map
from psid_agent.dataplane.network import Network
from psid_agent.dataplane.table import Entries, Table
from psid_agent.errors import PsidError
from psid_agent.model.addresses import Prefix
from psid_agent.model.config import Config

REASONS = layout.enumerators("reason")


@dataclass(frozen=True)
class Plan:
    """A Config as table entries. Parts that a commit leaves alone are shared with the last plan."""

    config: Config
    policies: Mapping[str, CompiledPolicy]
    local_sids: Entries

    @classmethod
    def of(cls, config: Config, last: "Plan | None") -> "Plan":
        policies = headend.compile_policies(
            config, last.config if last else None, last.policies if last else {}
        )
        if last and last.config.srv6.local_sid is config.srv6.local_sid:
            return cls(config, policies, last.local_sids)
        return cls(config, policies, endpoint.local_sid_entries(config.srv6))


class Forwarding:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self.psids = CounterTable(maps["srv6_psids"])
        self.lists = CounterTable(maps["list_counters"])
        self.reasons = CounterTable(maps["srv6_reasons"])
        if not any(counters.since for counters in self.reasons.all().values()):
            self.reasons.clear()
        self._settings, self._local_sids, self._steering, self._policies, self._encapsulations = (
            Table(name, maps[name])
            for name in ("settings", "local_sids", "steering", "policies", "encapsulations")
        )
        self._written: tuple[Plan, Network] | None = None
        self._list_keys: set[bytes] = set()

    def write(self, plan: Plan, network: Network, slow_path: int) -> None:
        """Put `plan` into force. Entries are written before the entries that refer to them."""
        last, last_network = self._written or (None, None)
        self._written = None  # after a failure, nothing can be assumed to be in place
        srv6 = plan.config.srv6
        try:
            if not last or last.config.srv6.psid is not srv6.psid:
                self.psids.add(srv6.psid.keys())
            if not last or last.policies is not plan.policies or last_network != network:
                self._write_headend(plan, network)
        except OSError as error:
            raise PsidError(f"cannot add counters to a BPF map: {error}") from error
        self._local_sids.replace(plan.local_sids)
        settings = layout.pack(
            "settings",
            slow_path=slow_path,
            p_flag=srv6.p_flag_mask if srv6.p_flag_processing else 0,
            intermediate=srv6.intermediate_processing,
        )
        self._settings.write({layout.u32(0): settings})
        self._written = plan, network

    def prune(self) -> None:
        """Remove what the plan in force no longer needs. Counters removed here are lost."""
        if self._written is None:
            return
        if self._encapsulations.has_leftovers:
            linux.await_rcu_grace_period()  # a packet may be copying one right now
            self._encapsulations.prune()
        self.lists.keep_only(self._list_keys)
        self.psids.keep_only(self._written[0].config.srv6.psid.keys())

    def _write_headend(self, plan: Plan, network: Network) -> None:
        policies = plan.policies.values()
        lists = [each for policy in policies for each in policy.all_lists()]
        self._list_keys = {each.counters for each in lists}
        self.lists.add(self._list_keys)
        self._encapsulations.write({layout.u32(each.id): each.encapsulation for each in lists})
        self._policies.write(
            {
                policy.key: headend.policy_entry(policy.lists[path.name])
                for policy in policies
                if (path := policy.active_path())
            }
        )
        local = layout.u32(layout.constants.LOCAL_ADDRESS)
        self._steering.replace(
            {prefix: policy.key for policy in policies for prefix in policy.prefixes}
            | {layout.prefix_key(Prefix.host(address)): local for address in network.addresses}
        )
        self._policies.prune()
