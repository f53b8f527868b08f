"""Builds the filter that lets other traffic pass without a look at `steering`."""

from typing import Any

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.tenants import LEFT_TO_LINUX

_BITS: int = layout.constants.FILTER_BITS
_MULTIPLIER = 0x9E3779B97F4A7C15  # of hash_word in lib/cache.h
_MOST_PREFIXES = 1 << _BITS - 2  # with more, it would let most addresses through anyway
_FULL = {"ipv4_octets": 0xFFFF, "ipv6_octets": 0xFFFF, "bits": b"\xff" * (1 << _BITS - 3)}


@cached
def of(steering: Entries) -> dict[str, Any]:
    """The fields of a `struct prefix_filter`."""
    if len(steering) > _MOST_PREFIXES:
        return _FULL
    in_use, bits = {4: 0, 6: 0}, bytearray(1 << _BITS - 3)
    for key, value in steering.items():
        if value != LEFT_TO_LINUX:
            prefix = layout.unpack("prefix", key)
            octets = min((prefix.length - 32) // 8, 8)
            start = int.from_bytes(layout.ffi.buffer(prefix.address.words)[:octets])
            bit = start * _MULTIPLIER % (1 << 64) >> 64 - _BITS
            in_use[prefix.ip_version] |= 1 << octets
            bits[bit // 8] |= 1 << bit % 8
    return {"ipv4_octets": in_use[4], "ipv6_octets": in_use[6], "bits": bytes(bits)}
