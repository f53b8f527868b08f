"""Which policy a route takes, and that planning only what has changed gives what planning all would."""

from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.linux_routes import LinuxRoutes
from psid_agent.dataplane.kernel.seg6 import Encapsulation, LinuxRoute, Nexthop
from psid_agent.dataplane.plan import compiled, headend
from psid_agent.dataplane.plan.tenant_routes import TenantRoutes
from psid_agent.model.addresses import Address, Prefix
from psid_agent.validate import checking
from tests.rig.documents import document, policy
from tests.rig.packets import NEXT, SOURCE

TABLE = 10
SID, NEAR_SID, FOREIGN_SID = "2001:db8:e:1::", "2001:db8:f:1::", "3fff::1"
# Each one's color and service-prefix. Its PSID is 2001:db8:9:: and its place here.
POLICIES = {
    "gold": (100, "2001:db8:e::/48"),
    "wide gold": (100, "2001:db8::/32"),
    "plain": (None, "2001:db8:e::/48"),
    "manual": (None, None),
}
PSIDS = {name: f"2001:db8:9::{n}" for n, name in enumerate(POLICIES, 1)}
ANYWHERE = "10.1.1.1"


@cache
def plan(*routes):
    policies = [
        policy(name, [], [NEXT], PSIDS[name]) | {"color": color, "service_prefix": prefix}
        for name, (color, prefix) in POLICIES.items()
    ]
    listed = [{"prefix": prefix, "policy": "manual", "service_sid": sid} for prefix, sid in routes]
    tenant = {"name": "red", "table": TABLE, "learn_routes": True, "route": listed}
    xml = document(srv6={"source_address": SOURCE}, policy=policies, tenant=tenant)
    return compiled.of(checking.check(checking.parse(xml, "test")).config)


def over(*sids):
    return Encapsulation(tuple(map(Address.parse, sids)))


class Headend:
    def __init__(self, **limits):
        self.linux = LinuxRoutes()
        self.linux.tables[TABLE] = {}
        self.routes, self.plan, self.down = TenantRoutes(self.linux, **limits), plan(), ()

    def route(self, prefix, *sids, color=None, nexthop=0, is_bgp=True):
        route = LinuxRoute((0, b"", 20), is_bgp, nexthop, over(*sids))
        self.linux.put(TABLE, Prefix.parse(prefix), (route,))
        self.linux.recolor(TABLE, {Prefix.parse(prefix): color})

    def withdraw(self, prefix):
        self.linux.put(TABLE, Prefix.parse(prefix), ())

    def follow(self):
        faults = {headend.list_key(name, "main", "list"): "probes-lost" for name in self.down}
        self.routes.follow(self.plan, faults, {})

    def statuses(self):
        self.follow()
        return {str(prefix): outcome.status for prefix, _, outcome in self.routes.learned(TABLE)}

    def tables(self):
        self.follow()
        services = self.routes.services
        overlays = services.policies, services.encapsulations, services.quotable
        return [self.routes.entries, *(each.entries for each in overlays)]

    def fate(self, address=ANYWHERE):
        """The policy and the last segment that the tables give a packet, or None for Linux."""
        routes, policies, encapsulations, _ = self.tables()
        keys = [(layout.unpack("tenant_prefix", key), value) for key, value in routes.items()]
        found = {
            Prefix(Address(bytes(layout.ffi.buffer(key.address.words))[:4]), key.length - 96): value
            for key, value in keys
        }
        fitting = [prefix for prefix in found if prefix.covers(Address.parse(address))]
        entry = fitting and policies.get(found[max(fitting, key=lambda each: each.length)])
        if not entry:
            return None
        chosen = layout.u32(layout.unpack("policy", entry).choices[0].encapsulation)
        sent = layout.unpack("encapsulation", encapsulations[chosen])
        srh = bytes(sent.headers)[48 : sent.length]
        names = {psid: name for name, psid in PSIDS.items()}
        return names[str(Address(srh[-16:]))], str(Address(srh[:16]))


@pytest.mark.parametrize(
    ("sid", "color", "down", "chosen", "status"),
    [
        (SID, 100, (), "gold", "steered"),
        (NEAR_SID, 100, (), "wide gold", "steered"),
        (SID, 100, ("gold",), "wide gold", "steered"),
        (SID, 100, ("gold", "wide gold"), "plain", "steered"),
        (SID, 100, ("gold", "wide gold", "plain"), None, "policy-down"),
        (SID, 200, (), "plain", "steered"),
        (SID, None, (), "plain", "steered"),
        (SID, None, ("plain",), None, "policy-down"),
        (NEAR_SID, None, (), None, "no-policy"),
        (FOREIGN_SID, 100, (), None, "no-policy"),
        (PSIDS["wide gold"], 100, (), None, "sid-unusable"),
    ],
)
def test_a_route_takes_the_longest_valid_policy_of_its_color(sid, color, down, chosen, status):
    node = Headend()
    node.route("10.0.0.0/8", sid, color=color)
    node.follow()
    node.down = down
    assert node.fate() == (chosen and (chosen, sid))
    assert node.statuses() == {"10.0.0.0/8": status}


def test_only_a_route_of_bgp_s_has_bgp_s_color():
    node = Headend()
    node.route("10.0.0.0/8", SID, color=100, is_bgp=False)
    assert node.fate() == ("plain", SID)


def test_a_configured_route_beats_a_learned_one_and_linux_s_plain_ones():
    node = Headend()
    node.route("10.0.0.0/8", SID)
    node.route("10.1.0.0/16")
    assert (node.fate(), node.fate("10.2.0.1")) == (None, ("plain", SID))
    node.plan = plan(("10.0.0.0/8", NEAR_SID))
    assert node.fate() == node.fate("10.2.0.1") == ("manual", NEAR_SID)
    assert node.statuses() == {"10.0.0.0/8": "overridden"}
    node.route("10.1.1.0/24", FOREIGN_SID)
    assert node.fate() is None


def test_a_route_follows_its_nexthop_objects():
    node = Headend()
    node.linux.put_nexthops({1: Nexthop(over(NEAR_SID)), 2: Nexthop(over(SID))})
    node.linux.put_nexthops({3: Nexthop(over(), members=(1, 2))})
    node.route("10.0.0.0/8", nexthop=3)
    assert node.fate() == ("plain", SID)
    node.linux.put_nexthops({2: Nexthop(over())})  # some of its packets are no longer for a VPN
    assert (node.fate(), node.statuses()) == (None, {})
    node.linux.put_nexthops({3: None})
    assert node.tables()[0] == {}


@pytest.mark.parametrize("limit", ["limit", "service_lists"])
def test_past_a_limit_routes_stay_with_linux_until_there_is_room(limit):
    node = Headend(**{limit: 1})
    node.route("10.0.0.0/8", SID)
    node.follow()
    node.route("10.1.0.0/16", f"{SID}2")
    assert node.fate() is None
    assert node.statuses() == {"10.0.0.0/8": "steered", "10.1.0.0/16": "over-limit"}
    assert node.routes.over_limit == 1
    node.withdraw("10.0.0.0/8")
    assert (node.fate(), node.routes.over_limit) == (("plain", f"{SID}2"), 0)


def test_one_withdrawal_touches_one_entry():
    node = Headend()
    for number in range(200):
        node.route(f"10.{number}.0.0/16", SID)
    for table in node.tables():
        table.touched.clear()
    node.withdraw("10.7.0.0/16")
    assert [len(table.touched) for table in node.tables()] == [1, 0, 0, 0]


PREFIXES = st.sampled_from(["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.1.0/24"])
SIDS = st.sampled_from([None, SID, NEAR_SID])
STEPS = st.one_of(
    st.tuples(st.just("route"), PREFIXES, SIDS, st.sampled_from([None, 100])),
    st.tuples(st.just("withdraw"), PREFIXES),
    st.tuples(st.just("down"), st.sets(st.sampled_from(list(POLICIES)))),
    st.tuples(st.just("plan"), st.dictionaries(PREFIXES, SIDS, max_size=2)),
)


@settings(max_examples=200)
@given(st.lists(STEPS, min_size=4, max_size=16))
def test_the_tables_do_not_depend_on_how_they_were_reached(steps):
    stepwise, at_once = Headend(), Headend()
    for kind, first, *rest in steps:
        for node in (stepwise, at_once):
            if kind == "route":
                node.route(first, *filter(None, rest[:1]), color=rest[1])
            elif kind == "withdraw":
                node.withdraw(first)
            else:
                setattr(node, kind, plan(*sorted(first.items())) if kind == "plan" else first)
        stepwise.follow()
    assert stepwise.tables() == at_once.tables()
    assert stepwise.statuses() == at_once.statuses()
