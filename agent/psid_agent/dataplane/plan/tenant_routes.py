"""The entries of `tenant_routes`: configured routes, learned ones, and those that stay with Linux.

An entry is a function of the configuration and the kernel alone, as everywhere in the plan. There are
too many to work them all out for each change, so only those whose inputs have changed are.
"""

import struct
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.linux_routes import LinuxRoutes
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.services import Need, Outcome, Services, Status
from psid_agent.dataplane.plan.tenants import LEFT_TO_LINUX, LOCAL, OwnPrefixes, Tenants
from psid_agent.dataplane.reconciler import Edited
from psid_agent.model import limits
from psid_agent.model.addresses import Prefix
from psid_agent.model.config import TenantRoute
from psid_agent.model.reader import changed

_KEY = struct.Struct("IIQ16s")  # ten times as fast as layout.pack

assert _KEY.size == layout.ffi.sizeof("struct tenant_prefix")


@cached
def learning(tenants: Tenants) -> Collection[int]:
    """The tables whose routes are learned."""
    return {each.table for each in tenants.values() if each.learn_routes}


@dataclass
class _Table:
    configured: Mapping[Prefix, TenantRoute] = field(default_factory=dict)
    learned: dict[Prefix, Need] = field(default_factory=dict)
    served: dict[Prefix, Need] = field(default_factory=dict)  # of either kind
    plain: set[Prefix] = field(default_factory=set)  # Linux's routes without a service SID
    lengths: list[int] | None = None  # of the configured and own prefixes, the longest first


class TenantRoutes:
    """Use from one thread; any may call `learned` and read the counts."""

    def __init__(
        self,
        linux: LinuxRoutes,
        limit: int = limits.LEARNED_ROUTES,
        service_lists: int = limits.SERVICE_LISTS,
    ) -> None:
        self.entries: Edited[bytes, bytes] = Edited()
        self.services = Services(service_lists)
        self._linux, self._room = linux, limit
        self._tables: dict[int, _Table] = defaultdict(_Table)
        self._waiting: dict[tuple[int, Prefix], None] = {}  # for room
        self._tenants: Tenants = {}
        self._policies: Policies = {}
        self._own: OwnPrefixes = {}

    @property
    def learned_count(self) -> int:
        return sum(len(each.learned) for each in list(self._tables.values()))

    @property
    def over_limit(self) -> int:
        return len(self._waiting) + self.services.routes_over_limit

    def learned(self, table: int) -> Iterator[tuple[Prefix, int | None, Outcome]]:
        """Each route with its color."""
        found = self._tables.get(table) or _Table()
        for prefix, need in sorted(found.learned.copy().items(), key=_by_family):
            if prefix in found.configured:
                yield prefix, need.color, Outcome(Status.OVERRIDDEN, need.sids[0])
            elif (table, prefix) in self._waiting:
                yield prefix, need.color, Outcome(Status.OVER_LIMIT, need.sids[0])
            elif outcome := self.services.outcome(need):
                yield prefix, need.color, outcome

    def follow(self, plan: Plan, faults: Faults, own: OwnPrefixes) -> None:
        due, self._linux.changed = self._linux.changed, defaultdict(set)
        self.services.follow(plan, faults)
        for number, prefixes in self._edits(plan, own).items():
            table = self._tables[number]
            table.lengths = None
            due[number] |= prefixes | table.plain
        self._tenants, self._policies, self._own = plan.config.tenant, plan.policies, own
        for number, prefixes in due.items():
            table = self._tables[number]
            covered = [prefix for prefix in prefixes if self._place(number, table, prefix)]
            for prefix in covered:  # last, since they take their values from other entries
                self.entries.put(_key(number, prefix), self._cover(number, table, prefix))
        while self._waiting and self._room > 0:
            number, prefix = self._waiting.popitem()[0]
            self._place(number, self._tables[number], prefix)
        self.services.settle()

    def _edits(self, plan: Plan, own: OwnPrefixes) -> Mapping[int, set[Prefix]]:
        """By table, the prefixes that the configuration or the interfaces now say more or less of."""
        edits: dict[int, set[Prefix]] = defaultdict(set)
        if plan.config.tenant is not self._tenants:
            routes = {each.table: each.route for each in plan.config.tenant.values()}
            for number in routes.keys() | {each.table for each in self._tenants.values()}:
                table, new = self._tables[number], routes.get(number, {})
                if new is not table.configured:
                    edits[number].update(each.prefix for each in changed(new, table.configured))
                    edits[number].update(p for p in table.configured if p not in new)
                    table.configured = new
        if plan.policies is not self._policies and any(
            self._policies.get(name, each).id != each.id for name, each in plan.policies.items()
        ):
            for number, table in self._tables.items():
                edits[number].update(table.configured)
        if own is not self._own:
            for (number, prefix), _ in own.items() ^ self._own.items():
                edits[number].add(prefix)
        return edits

    def _place(self, number: int, table: _Table, prefix: Prefix) -> bool:
        """Put its entry in place, unless that depends on what covers it: then return True."""
        offer, configured = self._linux.offer(number, prefix), table.configured.get(prefix)
        own, before = self._own.get((number, prefix)), table.served.pop(prefix, None)
        self._room += before is not None and before.policy is None
        if self._waiting:
            self._waiting.pop((number, prefix), None)
        need, value = None, own
        if offer and offer[0]:
            need = table.learned[prefix] = Need(*offer)
        else:
            table.learned.pop(prefix, None)
        if configured and configured.service_sid is None:
            need, value = None, layout.u32(self._policies[configured.policy].id)
        elif configured and configured.service_sid is not None:
            need = Need((configured.service_sid,), None, configured.policy)
        elif need and self._room > 0:
            self._room -= 1
        elif need:
            need, value, self._waiting[number, prefix] = None, LEFT_TO_LINUX, None
        if need:
            table.served[prefix], value = need, self.services.acquire(need)
        if before:
            self.services.release(before)
        if offer and value is None:
            table.plain.add(prefix)
            return True
        table.plain.discard(prefix)
        self.entries.put(_key(number, prefix), own if own == LOCAL else value)
        return False

    def _cover(self, number: int, table: _Table, prefix: Prefix) -> bytes:
        """A plain route of Linux's beats a shorter learned one, but no configured one."""
        if not table.configured:
            return LEFT_TO_LINUX
        if table.lengths is None:
            own = (each for n, each in self._own if n == number)
            table.lengths = sorted({p.length for p in (*table.configured, *own)}, reverse=True)
        for length in table.lengths:
            if length < prefix.length:
                wider = Prefix.around(prefix.address, length)
                if wider in table.configured:
                    return self.entries[_key(number, wider)]
                if (number, wider) in self._own:
                    break
        return LEFT_TO_LINUX


def _by_family(route: tuple[Prefix, Need]) -> tuple[int, Prefix]:
    return len(route[0].address), route[0]


def _key(table: int, prefix: Prefix) -> bytes:
    address, length = prefix
    return _KEY.pack(32 + 64 + length, table, 6 if len(address) == 16 else 4, address)
