"""How soon the routes of a tenant's table are in the dataplane, and how soon one is out again."""

import os
import struct
import time
from collections.abc import Callable
from contextlib import closing

from benchmarks import report
from benchmarks.report import Comparison
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.kernel import netlink, routes
from psid_agent.dataplane.kernel.netlink import Netlink
from psid_agent.dataplane.node import pin_dir
from psid_agent.errors import PsidError
from psid_agent.lab.network import Lab, Node
from tests.rig.documents import document, policy

_ROUTES = int(os.environ.get("PSID_ROUTES", "100000"))
_ROUNDS, _WITHDRAWALS, _TABLE = 3, 150, 10
_SEG6 = "encap seg6 mode encap segs 2001:db8:c:1:: dev to-core"


def run() -> None:
    added, learned, withdrawn = [], [], []
    for _ in range(_ROUNDS):
        with Lab() as lab:
            node, entries = _headend(lab)
            way = _way(node)
            addresses = [(0x0A00_0000 + (n << 4)).to_bytes(4) for n in range(_ROUTES)]
            batch = [
                f"route add {'.'.join(map(str, a))}/28 {way} table {_TABLE}" for a in addresses
            ]
            start = time.perf_counter()
            node.ip(*batch)
            added.append(time.perf_counter() - start)
            for address in addresses:
                _await(entries, address, bool)
            learned.append(time.perf_counter() - start)
            withdrawn += _withdraw(node, entries, addresses[:_WITHDRAWALS])
    title = f"Learning {_ROUTES:,} routes"
    if way != _SEG6:
        print(
            "This kernel has no seg6 routes, so these are plain ones. They take the same way from\n"
            "netlink to the BPF map, except that no policy is looked up for them.\n"
        )
    allowed = [1.5 * seconds + 2 for seconds in added]
    rows = [
        Comparison("all in the dataplane", learned, "ip -batch", added),
        Comparison("the same", learned, "1.5 times that, and 2 s", allowed, at_most=1),
    ]
    report.show(title, "s", rows)
    rows = [
        Comparison("one withdrawal", withdrawn, "the target", [100], at_most=1),
        Comparison("the slowest", [max(withdrawn)], "the target", [100], at_most=1),
    ]
    report.show(title, "ms", rows)


def _headend(lab: Lab) -> tuple[Node, Map]:
    node, core = lab.router("headend", "2001:db8:a::/48"), lab.router("core", "2001:db8:c::/48")
    lab.link(node, core)
    lab.route_locators()
    agent = lab.agent(node).start()
    steering = policy("p", [], ["2001:db8:c::"], "2001:db8:c:ff01::")
    agent.edit(
        document(
            dataplane={"interface": {"name": "to-core"}},
            srv6={"source_address": "2001:db8:a::1"},
            policy=steering | {"service_prefix": core.locator},
            tenant={"name": "red", "table": _TABLE, "learn_routes": True},
        )
    )
    return node, Map.pinned_at(pin_dir(agent.instance.name) / "maps/tenant_routes")


def _way(node: Node) -> str:
    try:
        node.ip(f"route add 192.0.2.0/24 {_SEG6} table {_TABLE}")
    except PsidError:
        return "dev to-core"
    return _SEG6


def _withdraw(node: Node, entries: Map, addresses: list[bytes]) -> list[float]:
    """Milliseconds. They go on for long enough to meet the reconciler's sweep."""
    header, found = routes.RTMSG.pack(2, 28, 0, 0, 0, 0, 255, 0, 0), []
    with node.inside(), closing(Netlink()) as kernel:
        for address in addresses:
            start = time.perf_counter()
            identity = {routes.RTA_DST: address, routes.RTA_TABLE: netlink.u32(_TABLE)}
            kernel.delete(netlink.ROUTE, header, identity)
            _await(entries, address, lambda value: value is None)
            found.append((time.perf_counter() - start) * 1000)
            time.sleep(0.05)
    return found


def _await(entries: Map, address: bytes, is_right: Callable[[bytes | None], bool]) -> None:
    key, deadline = struct.pack("IIQ16s", 32 + 64 + 32, _TABLE, 4, address), time.monotonic() + 600
    while not is_right(entries.get(key)):
        if time.monotonic() > deadline:
            raise PsidError("the agent has not followed the table")
        time.sleep(0.001)
