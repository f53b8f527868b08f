"""Turns policies into table entries."""

import hashlib
import itertools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headers
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.model import compression
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, Flavor, Policy, SegmentList

# Why segment lists are invalid, as their `status` leaf has it, by their key.
Faults = Mapping[bytes, str]

_SERVICE_SID = 16  # octets that one may add to a list
FIRST_SERVICE_ID = 0xFC00_0000  # the ids from here on are given out by services.py


def list_key(policy: str, candidate_path: str, segment_list: str) -> bytes:
    """A segment list's key in `list_counters`. It follows from the names, so it survives restarts."""
    names = "\0".join((policy, candidate_path, segment_list))
    return hashlib.blake2b(names.encode(), digest_size=8).digest()


@dataclass(frozen=True, slots=True)
class CompiledList:
    config: SegmentList
    id: int
    counters: bytes
    member: int  # its place among the lists of its policy, whichever are valid
    encapsulation: bytes
    periods: int | None
    overhead: int
    path: int  # its key in `path_mtus`, or 0
    quotable: tuple[bytes, ...]  # the SRH's entries with each PSID, or with no SRH a destination


@dataclass(frozen=True, slots=True)
class CompiledPolicy:
    config: Policy
    id: int
    prefixes: list[bytes]
    lists: Mapping[str, list[CompiledList]]  # by candidate path

    def all_lists(self) -> list[CompiledList]:
        return [each for siblings in self.lists.values() for each in siblings]

    def active(self, faults: Faults) -> tuple[str | None, list[CompiledList]]:
        """The best candidate path that has a valid list, and its valid lists (RFC 9256, 2.9)."""
        for path in self.config.ranked_paths():
            if valid := [each for each in self.lists[path.name] if each.counters not in faults]:
                return path.name, valid
        return None, []

    def carrying(self, faults: Faults) -> list[CompiledList]:
        """The lists that packets go down: for 1+1 protection, all that are valid, best first."""
        if not self.config.protected:
            return self.active(faults)[1]
        ranked = (each for path in self.config.ranked_paths() for each in self.lists[path.name])
        return [each for each in ranked if each.counters not in faults]


Policies = Mapping[str, CompiledPolicy]


def compile_policies(config: Config, before: Config | None, compiled: Policies) -> Policies:
    """Compile the policies of `config`, keeping what was `compiled` for `before` and still holds."""
    same_headers = before is not None and _header_settings(before) == _header_settings(config)
    if before and same_headers and before.policy is config.policy:
        return compiled
    policies = {}
    policy_ids = {policy.id: name.encode() for name, policy in compiled.items()}
    list_ids = {each.id: each.encapsulation for p in compiled.values() for each in p.all_lists()}
    for name, policy in config.policy.items():
        old = compiled.get(name)
        if old and old.config is policy and same_headers:
            policies[name] = old
        else:
            policies[name] = _policy(
                config, policy, old.id if old else _id(name.encode(), policy_ids), list_ids
            )
    return policies


@cached
def counter_keys(policies: Policies) -> Mapping[bytes, None]:
    return {each.counters: None for policy in policies.values() for each in policy.all_lists()}


@cached
def number_keys(policies: Policies) -> Mapping[bytes, None]:
    return {layout.u32(key): None for p in policies.values() if (key := _number_key(p.config))}


def _number_key(policy: Policy) -> int:
    """Two policies may share one, which only leaves gaps in the numbers of each."""
    return zlib.crc32(policy.name.encode()) | 1 if policy.numbered else 0


@cached
def encapsulation_entries(policies: Policies) -> Entries:
    lists = (each for policy in policies.values() for each in policy.all_lists())
    return {layout.u32(each.id): each.encapsulation for each in lists}


@cached
def policy_entries(policies: Policies, faults: Faults) -> Entries:
    carrying = ((policy, policy.carrying(faults)) for policy in policies.values())
    return {layout.u32(p.id): policy_entry(p.config, lists) for p, lists in carrying if lists}


def _id(content: bytes, taken: dict[int, bytes]) -> int:
    """From the content, since during an upgrade the old programs hand packets to the new by it."""
    number = zlib.crc32(content) % FIRST_SERVICE_ID
    while number < layout.constants.FIRST_ID or taken.setdefault(number, content) != content:
        number = (number + 1) % FIRST_SERVICE_ID
    return number


def policy_entry(policy: Policy, lists: Sequence[CompiledList], ids: Sequence[int] = ()) -> bytes:
    """A `struct policy` that divides the 32-bit flow hash among `lists`, or their `ids`, by weight."""
    shares = list(itertools.accumulate(each.config.weight for each in lists))
    choices = [
        {"bound": max((share << 32) // shares[-1] - 1, 0), "encapsulation": number}
        for number, share in zip(ids or [each.id for each in lists], shares, strict=True)
    ]
    return layout.pack(
        "policy",
        members=[each.member for each in lists] if policy.protected else [],
        choices=choices,
        is_mpls=policy.is_mpls,
        is_protected=policy.protected,
        numbered=_number_key(policy),
        longest=max(each.overhead for each in lists) + _SERVICE_SID if policy.protected else 0,
    )


def _header_settings(config: Config) -> object:
    return config.srv6.source_address, config.srv6.p_flag_bit


def bare_destinations(segment_list: SegmentList) -> list[Address]:
    """The destinations that a list's packets may have without an SRH. One with a PSID keeps it."""
    if segment_list.psid:
        return []
    if segment_list.compression.flavor is not Flavor.NEXT_CSID:
        return segment_list.sids[-1:]
    segments = sorted(segment_list.segment.items())
    rests = (replace(segment_list, segment=dict(segments[n:])) for n in range(len(segments)))
    return [packed[0] for packed in map(compression.entries, rests) if len(packed) == 1]


def _policy(
    config: Config, policy: Policy, number: int, list_ids: dict[int, bytes]
) -> CompiledPolicy:
    lists: dict[str, list[CompiledList]] = {name: [] for name in policy.candidate_path}
    every = policy.segment_lists()
    keyed = {list_key(policy.name, path.name, each.name): (path, each) for path, each in every}
    members = {key: member for member, key in enumerate(sorted(keyed))}
    for counters, (path, segment_list) in keyed.items():
        fields, periods = headers.encapsulation(config.srv6, segment_list), None
        if (alternate := segment_list.alternate_psid) and (period := segment_list.marking_period):
            periods = layout.digest(counters, segment_list.psid, alternate, period)
            fields["marking"] = {"periods": periods, "period": period * 10**6}
            fields["alternate"] = headers.psid(alternate)
        quotable = (
            (*headers.quotable(fields), *bare_destinations(segment_list))
            if segment_list.sids
            else ()
        )
        # Lists that a quote may not tell apart share an MTU.
        known_by = quotable[:1] if segment_list.psid else segment_list.sids[-1:]
        fields["path"] = layout.digest(*known_by) if quotable else 0
        entry = layout.pack("encapsulation", counters=memoryview(counters).cast("Q")[0], **fields)
        lists[path.name].append(
            CompiledList(
                segment_list,
                _id(entry, list_ids),
                counters,
                members[counters],
                entry,
                periods,
                fields["length"] + (headers.number_length(segment_list) if policy.numbered else 0),
                fields["path"],
                quotable,
            )
        )
    for siblings in lists.values():  # so that a restart sends each flow down the same list
        siblings.sort(key=lambda each: each.config.name)
    return CompiledPolicy(policy, number, [layout.prefix_key(p) for p in policy.prefix], lists)
