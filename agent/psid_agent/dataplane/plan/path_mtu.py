"""How the programs know a segment list in an ICMP error. See bpf/srv6/path_mtu.h."""

from collections.abc import Mapping

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.headend import Policies


@cached
def keys(policies: Policies) -> Mapping[bytes, None]:
    return dict.fromkeys(quotable_entries(policies).values())


@cached
def quotable_entries(policies: Policies) -> Entries:
    return {
        layout.u64(fingerprint(addresses)): layout.u64(each.path)
        for policy in policies.values()
        for each in policy.all_lists()
        for addresses in each.quotable
    }


def fingerprint(addresses: bytes) -> int:
    value = 0
    for word in memoryview(addresses).cast("Q"):
        value = (value ^ word) * 0x9E3779B97F4A7C15 % 2**64
        value ^= value >> 32
    return value
