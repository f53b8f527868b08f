"""Cuts a path where neither of its ends can see it."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyroute2 import IPRoute

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.node import pin_dir
from tests.rig.diamond import Diamond

_CACHE_TICKS = 16  # more than a cached next hop lasts


@contextmanager
def cut(net: Diamond) -> Iterator[float]:
    """The north discards what is for the egress. Gives the time from which it does."""
    route = {"dst": net.lab["egress"].locator, "type": "blackhole", "priority": 1}
    clock = Map.pinned_at(pin_dir(net.agents["north"].instance.name) / "maps/flushes")
    with net.lab["north"].inside(), IPRoute() as netlink:
        netlink.route("add", **route)
        # Or its caches would go on forwarding for a moment, which would count as time to detect.
        ticks = int.from_bytes(clock.get(layout.u32(0)) or b"", sys.byteorder)
        clock.set(layout.u32(0), layout.u64(ticks + _CACHE_TICKS))
        try:
            yield time.time()
        finally:
            netlink.route("del", **route)
