"""Turns policies into table entries."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from psid_agent.dataplane import layout
from psid_agent.dataplane.headers import srv6_headers
from psid_agent.model.config import CandidatePath, Config, Policy, SegmentList

# An id is never used twice in one run, and each run fills maps of its own.
_ids = itertools.count(1)


def list_key(policy: str, candidate_path: str, segment_list: str) -> bytes:
    """A segment list's key in `list_counters`. It follows from the names, so it survives restarts."""
    names = "\0".join((policy, candidate_path, segment_list))
    return hashlib.blake2b(names.encode(), digest_size=8).digest()


@dataclass(frozen=True, slots=True)
class CompiledList:
    config: SegmentList
    id: int
    counters: bytes
    encapsulation: bytes


@dataclass(frozen=True, slots=True)
class CompiledPolicy:
    config: Policy
    key: bytes
    prefixes: list[bytes]
    lists: Mapping[str, list[CompiledList]]  # by candidate path

    def all_lists(self) -> list[CompiledList]:
        return [each for siblings in self.lists.values() for each in siblings]

    def active_path(self) -> CandidatePath | None:
        return next(iter(self.config.ranked_paths()), None)


def compile_policies(
    config: Config, before: Config | None, compiled: Mapping[str, CompiledPolicy]
) -> Mapping[str, CompiledPolicy]:
    """Compile the policies of `config`, keeping what was `compiled` for `before` and still holds."""
    same_headers = before is not None and _header_settings(before) == _header_settings(config)
    if before and same_headers and before.policy is config.policy:
        return compiled
    policies = {}
    for name, policy in config.policy.items():
        old = compiled.get(name)
        if old and old.config is policy and same_headers:
            policies[name] = old
        else:
            policies[name] = _policy(config, policy, old.key if old else layout.u32(next(_ids)))
    return policies


def policy_entry(lists: Sequence[CompiledList]) -> bytes:
    """A `struct policy` that divides the 32-bit flow hash among `lists` by weight."""
    shares = list(itertools.accumulate(each.config.weight for each in lists))
    choices = [
        {"bound": max((share << 32) // shares[-1] - 1, 0), "encapsulation": each.id}
        for each, share in zip(lists, shares, strict=True)
    ]
    return layout.pack("policy", choices=choices)


def _header_settings(config: Config) -> object:
    return config.srv6.source_address, config.srv6.p_flag_bit


def _policy(config: Config, policy: Policy, key: bytes) -> CompiledPolicy:
    lists: dict[str, list[CompiledList]] = {name: [] for name in policy.candidate_path}
    for path, segment_list in policy.segment_lists():
        counters = list_key(policy.name, path.name, segment_list.name)
        headers = srv6_headers(config.srv6, segment_list)
        encapsulation = layout.pack(
            "encapsulation",
            counters=memoryview(counters).cast("Q")[0],
            length=len(headers),
            headers=headers,
        )
        lists[path.name].append(CompiledList(segment_list, next(_ids), counters, encapsulation))
    for siblings in lists.values():  # so that a restart sends each flow down the same list
        siblings.sort(key=lambda each: each.config.name)
    return CompiledPolicy(policy, key, [layout.prefix_key(p) for p in policy.prefix], lists)
