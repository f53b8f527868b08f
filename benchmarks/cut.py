"""Cuts a path where neither of its ends can see it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyroute2 import IPRoute

from psid_agent.lab.network import Node


@contextmanager
def cut(node: Node, beyond: Node) -> Iterator[float]:
    """`node` discards what is for the locator of `beyond`. Gives the time from which it does."""
    route = {"dst": beyond.locator, "type": "blackhole", "priority": 1}
    with node.inside(), IPRoute() as netlink:
        netlink.route("add", **route)
        try:
            yield time.time()
        finally:
            netlink.route("del", **route)
