"""The copy of a table equals Linux's, whatever events there were. tests/guest has the seg6 routes."""

import json
from contextlib import closing

import pytest

from psid_agent.dataplane.kernel.netlink import Netlink
from psid_agent.dataplane.kernel.observer import Observer
from psid_agent.dataplane.kernel.routes import Owner

A, B = "via inet6 fe80::2 dev p", "via inet6 fe80::3 dev q"
DEFAULTS = {"-4": ("0.0.0.0/0", 0), "-6": ("::/0", 1024)}


class Copy:
    def __init__(self, node, kernel):
        self.node, self._observer = node, Observer(kernel, Owner("abcdef0"), lambda _: 0)
        self.tables = self._observer.tables
        self.tables.watch({10}, False)

    def look(self):
        self._observer.look()

    def found(self):
        self.look()
        while self.tables.is_behind:
            self.tables.read_on()
            self.tables.changed.clear()
            self.look()
        return {(str(p), r.rank[2]) for p, routes in self.tables.tables[10].items() for r in routes}

    def truth(self):
        return {
            (default if route["dst"] == "default" else route["dst"], route.get("metric", metric))
            for family, (default, metric) in DEFAULTS.items()
            for route in json.loads(
                self.node.run("ip", "-j", family, "route", "show", "table", "all")
            )
            if route.get("table") == "10"
        }

    def close(self):
        self.tables.close()
        self._observer.listener.close()


@pytest.fixture
def copy(lab):
    node = lab.router("r")
    node.ip(
        "link add name p up type veth peer name q",
        "link set dev q up",
        "address add 192.0.2.1/24 dev p",
    )
    node.ip(f"route add 10.9.0.0/16 {A} table 10", f"route add 10.8.0.0/16 {A} table 20")
    with node.inside(), closing(Netlink()) as kernel, closing(Copy(node, kernel)) as made:
        yield made


def test_the_copy_follows_what_linux_says_and_what_it_does_not(copy):
    assert copy.found() == {("10.9.0.0/16", 0)}
    for step in (
        f"route add 0.0.0.0/0 {A} table 10",
        f"route add ::/0 {A} table 10",
        f"route add 10.9.0.0/16 {B} metric 5 table 10",
        f"route append 10.9.0.0/16 {B} table 10",
        f"route del 10.9.0.0/16 {A} table 10",
        f"route replace 10.9.0.0/16 {A} table 10",
        "route del 10.9.0.0/16 table 10",
        f"route add 3fff::/32 table 10 nexthop {A} nexthop {B}",
        f"route del 3fff::/32 {A} table 10",
        "nexthop add id 1 via fe80::2 dev p\nroute add 10.7.0.0/16 nhid 1 table 10",
        "nexthop del id 1\nnexthop add id 1 via fe80::2 dev p",
        "route add 10.6.0.0/16 via 192.0.2.2 src 192.0.2.1 table 10",
        "address del 192.0.2.1/24 dev p",
        "link set dev q down",
    ):
        copy.node.ip(step)
        assert copy.found() == copy.truth(), step


def test_routes_that_come_and_go_faster_than_their_events_are_all_found(copy):
    def batch(verb, numbers):
        copy.node.ip(*(f"route {verb} 3fff:{n:x}::/32 {A} table 10" for n in numbers))

    batch("add", range(1, 8000))
    for start in range(1, 300, 30):  # while the table is being read
        copy.look()
        copy.tables.read_on(0)
        batch("del", range(start, start + 30))
    assert len(copy.truth()) == 7700
    assert copy.found() == copy.truth()
