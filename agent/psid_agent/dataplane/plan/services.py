"""Routes with a service SID, and the choice of their policy.

Routes that ask for the same share an entry in `policies`. It leads to copies of the chosen policy's
ready-made headers with the service SID in them, which count towards the same lists. So a packet costs
what any other does, and a failover rewrites these entries and no route.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headend, headers, path_mtu
from psid_agent.dataplane.plan.cache import Entries
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.headend import CompiledList, CompiledPolicy, Faults, Policies
from psid_agent.dataplane.reconciler import Edited
from psid_agent.model import limits, services
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import SegmentList, Srv6

_IDS = 2**32 - headend.FIRST_SERVICE_ID


class Need(NamedTuple):
    """What a route asks for. A learned one names no policy."""

    sids: tuple[Address | int, ...]
    color: int | None = None
    policy: str | None = None


class Status(StrEnum):
    STEERED = "steered"
    NO_POLICY = "no-policy"
    POLICY_DOWN = "policy-down"
    SID_UNUSABLE = "sid-unusable"
    OVERRIDDEN = "overridden"
    OVER_LIMIT = "over-limit"


class Outcome(NamedTuple):
    status: Status
    sid: Address | int
    policy: str | None = None


class _Copy(NamedTuple):
    """Of one segment list."""

    id: int
    quotable: tuple[bytes, ...]  # its keys in `quotable_paths`


@dataclass(slots=True)
class _Service:
    id: bytes
    outcome: Outcome
    routes: int = 0
    policy: CompiledPolicy | None = None  # that `copies` are of
    copies: Mapping[bytes, _Copy] = field(default_factory=dict)  # by the list's key
    carrying: list[CompiledList] | None = None


class Overlay:
    """A table's entries for the policies themselves, with those of the services on top."""

    def __init__(self) -> None:
        self.entries: Edited[bytes, bytes] = Edited()
        self._base: Entries = {}
        self._holders: Counter[bytes] = Counter()

    def rebase(self, base: Entries) -> None:
        if base is not self._base:
            for key in self._base.keys() - base.keys():
                if key not in self._holders:
                    self.entries.put(key, None)
            for key, value in base.items():
                self.entries.put(key, value)
            self._base = base

    def hold(self, key: bytes, value: bytes) -> None:
        self._holders[key] += 1
        self.entries.put(key, self._base.get(key, value))

    def release(self, key: bytes) -> None:
        self._holders[key] -= 1
        if not self._holders[key]:
            del self._holders[key]
            self.entries.put(key, self._base.get(key))


class Services:
    """Use from one thread; any may call `outcome` and read `routes_over_limit`."""

    def __init__(self, limit: int = limits.SERVICE_LISTS) -> None:
        self.policies, self.encapsulations, self.quotable = Overlay(), Overlay(), Overlay()
        self._room = limit
        self._services: dict[Need, _Service] = {}
        self._waiting: dict[Need, _Service] = {}  # for room
        self._has_freed = False
        self._digests: dict[int, int] = {}  # of what each id stands for, or lately stood for
        self._srv6: Srv6 | None = None
        self._policies: Policies = {}
        self._faults: Faults = {}
        self._carrying: dict[str, list[CompiledList]] = {}
        self._takers: dict[tuple[int | None, Prefix], CompiledPolicy] = {}  # by color and prefix
        self._lengths: list[int] = []

    @property
    def routes_over_limit(self) -> int:
        return sum(each.routes for each in self._waiting.copy().values())

    def outcome(self, need: Need) -> Outcome | None:
        return service.outcome if (service := self._services.get(need)) else None

    def follow(self, plan: Plan, faults: Faults) -> None:
        policies = plan.policies
        self._srv6 = plan.config.srv6
        if policies is self._policies and faults is self._faults:
            return
        self.policies.rebase(headend.policy_entries(policies, faults))
        if policies is not self._policies:
            self.encapsulations.rebase(headend.encapsulation_entries(policies))
            self.quotable.rebase(path_mtu.quotable_entries(policies))
            self._takers = {
                (each.config.color, prefix): each
                for each in policies.values()
                for prefix in each.config.service_prefix
            }
            self._lengths = sorted({prefix.length for _, prefix in self._takers}, reverse=True)
        self._policies, self._faults, self._carrying = policies, faults, {}
        for need, service in self._services.items():
            self._serve(need, service)

    def acquire(self, need: Need) -> bytes:
        """For one more route. Returns its value in `tenant_routes`."""
        if not (service := self._services.get(need)):
            key = layout.u32(self._id(repr(need).encode()))
            service = self._services[need] = _Service(key, Outcome(Status.NO_POLICY, need.sids[0]))
            self._serve(need, service)
        service.routes += 1
        return service.id

    def release(self, need: Need) -> None:
        service = self._services[need]
        service.routes -= 1
        if not service.routes:
            self._withdraw(service, Outcome(Status.NO_POLICY, need.sids[0]))
            self._waiting.pop(need, None)
            del self._services[need]

    def settle(self) -> None:
        """Give out the room that a round of changes has freed."""
        for need, service in list(self._waiting.items()) if self._has_freed else ():
            if self._room <= 0:
                break
            self._serve(need, service)
        self._has_freed = False
        if len(self._digests) > 6 * limits.SERVICE_LISTS + limits.LEARNED_ROUTES:
            used = {each.id for each in self._services.values()}.union(self.encapsulations.entries)
            self._digests = {n: d for n, d in self._digests.items() if layout.u32(n) in used}

    def _serve(self, need: Need, service: _Service) -> None:
        self._waiting.pop(need, None)
        outcome = Outcome(Status.NO_POLICY, need.sids[0])
        for policy, sid in self._candidates(need):
            name = policy.config.name
            if (carrying := self._carrying.get(name)) is None:
                carrying = self._carrying[name] = policy.carrying(self._faults)
            if not carrying:
                outcome = outcome._replace(status=Status.POLICY_DOWN)
            elif service.policy is policy and service.outcome.sid == sid:
                return self._choose(service, policy, carrying)
            else:
                lists = [(each, services.extended(each.config, sid)) for each in policy.all_lists()]
                if isinstance(sid, Address) and any(services.sid_fault(w) for _, w in lists):
                    outcome = outcome._replace(status=Status.SID_UNUSABLE)
                elif not need.policy and len(lists) > self._room + len(service.copies):
                    self._waiting[need] = service
                    return self._withdraw(service, Outcome(Status.OVER_LIMIT, sid))
                else:
                    self._keep(service, {each.counters: self._copy(each, w) for each, w in lists})
                    service.policy, service.outcome = policy, Outcome(Status.STEERED, sid, name)
                    return self._choose(service, policy, carrying)
        return self._withdraw(service, outcome)

    def _candidates(self, need: Need) -> Iterator[tuple[CompiledPolicy, Address | int]]:
        """The best first."""
        if need.policy is not None:
            policy = self._policies.get(need.policy)  # its routes may be about to go with it
            if policy and policy.config.is_mpls == isinstance(need.sids[0], int):
                yield policy, need.sids[0]
            return
        for color in (need.color, None) if need.color else (None,):
            for sid in need.sids:
                assert isinstance(sid, Address)
                for length in self._lengths:
                    if policy := self._takers.get((color, Prefix.around(sid, length))):
                        yield policy, sid

    def _choose(self, service: _Service, policy: CompiledPolicy, lists: list[CompiledList]) -> None:
        if lists != service.carrying:
            ids = [service.copies[each.counters].id for each in lists]
            self.policies.entries.put(service.id, headend.policy_entry(policy.config, lists, ids))
            service.carrying = lists

    def _withdraw(self, service: _Service, outcome: Outcome) -> None:
        """Without an entry in `policies`, the programs leave its packets to Linux."""
        self.policies.entries.put(service.id, None)
        self._keep(service, {})
        service.policy, service.outcome = None, outcome

    def _keep(self, service: _Service, copies: Mapping[bytes, _Copy]) -> None:
        for each in service.copies.values():
            self.encapsulations.release(layout.u32(each.id))
            for key in each.quotable:
                self.quotable.release(key)
        self._room += len(service.copies) - len(copies)
        self._has_freed |= len(service.copies) > len(copies)
        service.copies, service.carrying = copies, None

    def _copy(self, original: CompiledList, whole: SegmentList) -> _Copy:
        assert self._srv6 is not None
        fields, entry = headers.encapsulation(self._srv6, whole), bytearray(original.encapsulation)
        view = layout.unpack("encapsulation", entry)
        for name, value in fields.items():
            setattr(view, name, value)
        number, quotable = self._id(entry), []
        self.encapsulations.hold(layout.u32(number), bytes(entry))
        if original.path:
            if original.periods:
                fields["alternate"] = whole.alternate_psid
            for addresses in (*headers.quotable(fields), *headend.bare_destinations(whole)):
                quotable.append(key := layout.u64(path_mtu.fingerprint(addresses)))
                self.quotable.hold(key, layout.u64(original.path))
        return _Copy(number, tuple(quotable))

    def _id(self, content: bytes | bytearray) -> int:
        """From the content, as other ids are. One that packets may still carry is not given again."""
        digest = int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())
        offset = digest % _IDS
        while self._digests.setdefault(headend.FIRST_SERVICE_ID + offset, digest) != digest:
            offset = (offset + 1) % _IDS
        return headend.FIRST_SERVICE_ID + offset
