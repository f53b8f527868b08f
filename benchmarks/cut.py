"""Cuts a path where neither of its ends can see it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyroute2 import IPRoute

from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.maps import Caches
from psid_agent.dataplane.node import pin_dir
from tests.rig.diamond import Diamond


@contextmanager
def cut(net: Diamond) -> Iterator[float]:
    """The north discards what is for the egress. Gives the time from which it does."""
    route = {"dst": net.lab["egress"].locator, "type": "blackhole", "priority": 1}
    caches = Caches(Map.pinned_at(pin_dir(net.agents["north"].instance.name) / "maps/flushes"))
    with net.lab["north"].inside(), IPRoute() as netlink:
        netlink.route("add", **route)
        # Or its caches would go on forwarding for a moment, which would count as time to detect.
        caches.flush()
        try:
            yield time.time()
        finally:
            netlink.route("del", **route)
