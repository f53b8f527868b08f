"""The two-way reflector's tables: whom it answers, and which return paths it follows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headers
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.headend import CompiledList, Faults, Policies
from psid_agent.model import probes
from psid_agent.model.addresses import Address
from psid_agent.model.config import Reflector, ReflectorMode, Srv6

Name = Sequence[Address | int]  # what a Return Path TLV calls a segment list


class _Return(NamedTuple):
    source: CompiledList
    segments: Name
    keys: list[bytes]  # in `return_paths`
    path: bytes
    encapsulation: bytes


class ReturnLists(NamedTuple):
    policies: Policies
    by_id: dict[int, _Return]
    entries: Entries


NO_RETURN_LISTS = ReturnLists({}, {}, {})


def settings(reflector: Reflector | None) -> dict[str, Any]:
    """Its fields of `struct settings`."""
    if reflector is None:
        return {}
    return {
        "reflector_port": reflector.port,
        "reflector_is_stateful": reflector.mode is ReflectorMode.STATEFUL,
        "reflector_has_key": reflector.key_profile is not None,
    }


@cached
def allowed(reflector: Reflector | None) -> Entries:
    return dict.fromkeys(map(layout.prefix_key, reflector.allow if reflector else ()), b"\1")


def compile_returns(srv6: Srv6, policies: Policies, last: ReturnLists) -> ReturnLists:
    if policies is last.policies:
        return last
    by_id, entries = {}, {}
    for each in (each for _, policy in sorted(policies.items()) for each in policy.all_lists()):
        made = last.by_id.get(each.id)
        if made is None or made.source is not each:
            made = _compile(srv6, each)
        by_id[each.id], entries[layout.u32(each.id)] = made, made.encapsulation
    return ReturnLists(policies, by_id, entries)


@cached
def return_paths(returns: ReturnLists, faults: Faults) -> Entries:
    """A list is followed even while it is invalid, or two gated ends could never come back up."""
    bound = {
        _key([sid]): returns.by_id[carrying[0].id].path
        for policy in returns.policies.values()
        if (sid := policy.config.binding_sid) and (carrying := policy.carrying(faults))
    }
    return {**_named(returns), **bound} if bound else _named(returns)


def sub_tlv(name: Name) -> tuple[int, bytes]:
    """The type and the value of its sub-TLV. The entries of a label stack have only their labels."""
    is_mpls = isinstance(name[0], int)
    kind = layout.constants.RETURN_LABELS if is_mpls else layout.constants.RETURN_SIDS
    return kind, b"".join(map(headers.psid, name))


@cached
def _named(returns: ReturnLists) -> Entries:
    first: dict[bytes, _Return] = {}
    ambiguous = {  # two egresses may give out the same label as a PSID
        key
        for each in returns.by_id.values()
        for key in each.keys
        if first.setdefault(key, each).segments != each.segments
    }
    return {key: each.path for key, each in first.items() if key not in ambiguous}


def _compile(srv6: Srv6, each: CompiledList) -> _Return:
    """Like a probe, a reply carries no PSID, or it would count as traffic."""
    names = probes.return_names(each.config)
    bare = replace(each.config, psid=None, service_label={}, entropy_label=False)
    encapsulation = layout.pack("encapsulation", **headers.encapsulation(srv6, bare))
    path = layout.pack("return_path", counters=memoryview(each.counters).cast("Q")[0], list=each.id)
    return _Return(each, names[0], list(map(_key, names)), path, encapsulation)


def _key(name: Name) -> bytes:
    """As `return_fingerprint` in bpf/stamp/tlvs.h."""
    value, words = sub_tlv(name)
    for word in memoryview(words).cast("I"):
        value = (value ^ word) * 0x9E3779B97F4A7C15 % 2**64
        value ^= value >> 32
    return layout.u64(value)
