"""One fault at a time in the north of the diamond. One command must name it, and spare the south."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import pytest
from click.testing import CliRunner

from psid_agent import cli
from psid_agent.errors import PsidError
from psid_agent.lab import topologies
from psid_agent.model import documents
from tests.rig.diamond import Mpls, Srv6, address
from tests.rig.documents import document, path, segment_list, sid, tenant
from tests.rig.waiting import eventually

HEADEND, NORTH, SOUTH, EGRESS = (address(n, ":1") for n in ("headend", "north", "south", "egress"))
NORTH_END, LAST = Srv6().segments("headend", "north")
EGRESS_LOCATOR = topologies.LOCATORS["egress"]
TYPOS = {node: address(node, "bad::") for node in ("north", "egress")}


def run(net, *arguments):
    place = f"--state-dir={net.agents['headend'].instance.state_dir}"
    return CliRunner().invoke(cli.psid, [*map(str, arguments), place], catch_exceptions=False)


def lists(net, *arguments):
    result = run(net, *arguments, "gold", "--json", "--timeout=400")
    found = {each["candidate-path"]: each for each in map(json.loads, result.stdout.splitlines())}
    assert result.exit_code == any(each["result"] != "ok" for each in found.values())
    return found


def merge(net, node, **members):
    net.agents[node].edit(document(**members))


def north_list(net, segments=None, psid=None, alternate=None, **members):
    policy = net.policy("headend", color=7, endpoint=EGRESS)
    segments = segments or net.plane.segments("headend", "north")
    listed = segment_list(segments, psid or net.plane.psid("egress", "north"))
    listed["alternate_psid"] = alternate
    policy["candidate_path"][0] = path("north", listed, preference=200)
    net.configure("headend", policy=policy, **members)


def locator(net, node):
    prefix = address(node, ":/48")
    merge(net, node, srv6={"locator": {"name": "own", "prefix": prefix}})


def route(net, undo, node, change, restore):
    undo.callback(net.lab[node].ip, restore)
    net.lab[node].ip(change)


def via(net, node, peer):
    return f"via {net.lab[peer].link_local} dev {net.lab[node].port(net.lab[peer])}"


def wrong_first_sid(net, undo):
    north_list(net, ["2001:db8:bad::", LAST])


def wrong_middle_sid(net, undo):
    locator(net, "north")
    north_list(net, [NORTH_END, TYPOS["north"], LAST])


def wrong_last_sid(net, undo):
    locator(net, "egress")
    north_list(net, [NORTH_END, TYPOS["egress"]])


def last_sid_that_does_not_decapsulate(net, undo):
    north_list(net, [NORTH_END, address("egress", "1::")])


def decapsulating_sid_in_the_middle(net, undo):
    north_list(net, [address("north", "e000::"), LAST])


def wrong_psid(net, undo):
    north_list(net, psid=address("egress", "f0aa::") if net.plane.name == "srv6" else 20_999)


def wrong_alternate_psid(net, undo):
    north_list(net, alternate=address("egress", "f0aa::") if net.plane.name == "srv6" else 20_999)


def wrong_flag_bit(net, undo):
    merge(net, "north", srv6={"local_sid": sid(address("north", "e001::"), "end-dt46")})
    merge(net, "north", srv6={"p_flag_bit": 5})
    north_list(net, [address("north", "e001::")])


def missing_route(net, undo):
    restore = f"route add {EGRESS_LOCATOR} {via(net, 'north', 'egress')}"
    route(net, undo, "north", f"route del {EGRESS_LOCATOR}", restore)


def missing_route_on_plain_linux(net, undo):
    north_list(net, [LAST])  # the north has no SID in this list, so Linux forwards it
    missing_route(net, undo)


def routing_loop(net, undo):
    there, back = (
        f"route replace {EGRESS_LOCATOR} {via(net, 'north', p)}" for p in ("egress", "headend")
    )
    route(net, undo, "north", back, there)


def small_mtu(net, undo):
    route(net, undo, "north", "link set to-egress mtu 1400", "link set to-egress mtu 2000")


def black_hole(net, undo):
    net.cables["north"].forward.cut()


def one_bad_leg(net, undo):
    north_list(net, [LAST])
    legs = " ".join(f"nexthop {via(net, 'headend', way)}" for way in ("north", "south"))
    restore = f"route replace {EGRESS_LOCATOR} {via(net, 'headend', 'north')}"
    route(net, undo, "headend", f"route replace {EGRESS_LOCATOR} {legs}", restore)
    black_hole(net, undo)


def wrong_first_label(net, undo):
    north_list(net, [30_009])


def wrong_label_in_transit(net, undo):
    merge(net, "headend", mpls={"local_label": {"label": 30_000, "out_label": 16_009}})


def wrong_last_label(net, undo):
    north_list(net, [30_000, 16_009])


def wrong_middle_label(net, undo):
    north_list(net, [30_000, 16_009, 16_004])


def missing_label_in_transit(net, undo):
    merge(net, "north", mpls={"local_label": {"label": 16_004, "operation": "delete"}})


def next_hop(net, node, peer):
    return {"interface": f"to-{peer}", "address": net.lab[peer].link_local}


def label_loop(net, undo):
    back = {"label": 16_004, "out_label": 30_000, "next_hop": next_hop(net, "north", "headend")}
    merge(net, "north", mpls={"local_label": back})


def core_port_marked_as_edge(net, undo):
    merge(net, "north", dataplane={"interface": {"name": "to-egress", "role": "edge"}})


def psid_that_is_only_learned(net, undo):
    merge(net, "egress", mpls={"psid": {"id": net.plane.psid("egress", "north"), "learned": True}})


def dead_next_hop(net, undo):
    merge(
        net, "north", mpls={"local_label": {"label": 16_004, "next_hop": {"address": "fe80::99"}}}
    )


def psid_of_another_path(net, undo):
    paths = [
        {
            "psid": net.plane.psid("egress", way),
            "headend": HEADEND,
            "color": color,
            "endpoint": EGRESS,
        }
        for way, color in (("north", 8), ("south", 7))
    ]
    merge(net, "egress", oam={"psid_path": paths})


class Case(NamedTuple):
    plane: type
    plant: Callable
    result: str
    node: str
    words: str
    options: tuple = ()


CASES = [
    Case(Srv6, wrong_first_sid, "no-route", HEADEND, "2001:db8:bad::"),
    Case(Srv6, wrong_middle_sid, "unknown-sid", NORTH, f"has no SID {TYPOS['north']}"),
    Case(Srv6, wrong_last_sid, "unknown-sid", EGRESS, f"has no SID {TYPOS['egress']}"),
    Case(
        Srv6,
        last_sid_that_does_not_decapsulate,
        "wrong-behavior",
        address("egress", "1::"),
        "decapsulate",
    ),
    Case(Srv6, decapsulating_sid_in_the_middle, "wrong-behavior", NORTH, "segments left"),
    Case(Srv6, wrong_psid, "unknown-psid", LAST, "has no PSID 2001:db8:c:f0aa::"),
    Case(Srv6, wrong_alternate_psid, "unknown-psid", LAST, "2001:db8:c:f0aa::"),
    Case(Srv6, wrong_flag_bit, "wrong-flag", address("north", "e001::"), "p-flag-bit"),
    Case(Srv6, missing_route, "no-route", NORTH, f"no route to {LAST}"),
    Case(Srv6, missing_route_on_plain_linux, "no-route", NORTH, f"no route to {LAST}"),
    Case(Srv6, routing_loop, "loop", None, f"on the way to {LAST}"),
    Case(Srv6, small_mtu, "too-big", NORTH, "MTU of 1400", ("--size=1400",)),
    Case(Srv6, black_hole, "no-answer", NORTH, "last node that answers"),
    Case(Srv6, one_bad_leg, "bad-leg", NORTH, "of 32 flows", ("--flows=32", "--count=1")),
    Case(Mpls, wrong_first_label, "no-route", HEADEND, "30009"),
    Case(Mpls, wrong_label_in_transit, "unknown-label", NORTH, "segment 30000"),
    Case(Mpls, missing_label_in_transit, "unknown-label", NORTH, "segment 30000"),
    Case(Mpls, wrong_middle_label, "unknown-label", EGRESS, "segment 16009"),
    Case(Mpls, wrong_last_label, "unknown-label", EGRESS, "segment 16009"),
    Case(Mpls, wrong_psid, "unknown-psid", EGRESS, "has no PSID 20999"),
    Case(Mpls, wrong_alternate_psid, "unknown-psid", EGRESS, "has no PSID 20999"),
    Case(Mpls, psid_that_is_only_learned, "unknown-psid", EGRESS, "has no PSID 20100"),
    Case(Mpls, psid_of_another_path, "wrong-path", EGRESS, "another path"),
    Case(Mpls, dead_next_hop, "no-route", NORTH, "next hop"),
    Case(Mpls, core_port_marked_as_edge, "no-route", NORTH, "next hop"),
    Case(Mpls, label_loop, "loop", None, "on the way to 30000"),
    Case(Mpls, small_mtu, "too-big", NORTH, "1400 octets", ("--size=1400",)),
    Case(Mpls, black_hole, "no-answer", NORTH, "last node that answers"),
]


def ready(diamond, plane, backend="xdp"):
    diamond.reset(plane(), backend)
    north_list(diamond)
    return diamond


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.plane.name}-{case.plant.__name__}")
def test_ping_names_the_node_and_the_cause_and_blames_no_healthy_list(shared_diamond, case):
    net = ready(shared_diamond, case.plane)
    with ExitStack() as undo:
        case.plant(net, undo)
        found = lists(net, "ping", *case.options)
    north = found["north"]
    assert (north["result"], found["south"]["result"]) == (case.result, "ok"), found
    assert north["node"] in ([case.node] if case.node else [HEADEND, NORTH])
    assert north["message"].startswith(north["node"])
    assert case.words in north["message"]


@pytest.mark.parametrize("plane", [Srv6, Mpls])
def test_the_egress_tells_a_cut_way_back_from_a_cut_way_out(shared_diamond, plane):
    net = ready(shared_diamond, plane)
    egress = f"--egress={net.agents['egress'].instance.state_dir}"
    net.cables["north"].backward.cut()  # which is where the replies of both lists go
    assert {each["result"] for each in lists(net, "ping", egress).values()} == {"no-way-back"}
    net.cables["north"].backward.mend()
    net.cables["north"].forward.cut()
    found = lists(net, "ping", egress)
    assert (found["north"]["node"], found["south"]["result"]) == (NORTH, "ok")
    assert "do not reach the egress" in found["north"]["message"]


def test_trace_shows_each_hop_finds_the_mtu_and_is_in_no_counter(net):
    north_list(net)
    for node in net.agents:
        net.call(node, "clear-counters")
    found = lists(net, "trace")["north"]
    first, *_, last = [str(each) for each in net.plane.segments("headend", "north") * 2]
    egress = LAST if net.plane.name == "srv6" else EGRESS
    assert [(h["node"], h["segment"]) for h in found["hop"]] == [(NORTH, first), (egress, last)]
    assert (found["result"], found["received"], found["psid-known"]) == ("ok", 3, True)
    assert all(hop["round-trip"] > 0 for hop in found["hop"])
    for agent in net.agents.values():
        state = agent.state()
        counted = [*documents.psids(state), *(each for *_, each in documents.segment_lists(state))]
        assert {each["counters"]["packets"] for each in counted} == {"0"}
        assert list(documents.drops(state)) == []

    with ExitStack() as undo:
        small_mtu(net, undo)
        table = run(net, "trace", "gold", "--path=north", "--mtu", "--timeout=300").stdout
    mtu = 1400 - (96 if net.plane.name == "srv6" else 8)
    assert f"up to {mtu} octets; larger ones end at {NORTH}" in table
    assert "south" not in table


def test_an_unknown_name_is_refused(srv6_net):
    north_list(srv6_net)
    with pytest.raises(PsidError, match="there is no policy 'lead'"):
        run(srv6_net, "ping", "lead")
    with pytest.raises(PsidError, match="it has north/list, south/list"):
        run(srv6_net, "ping", "gold", "--list=other")


@pytest.mark.parametrize(
    ("plane", "segments", "psid", "reflects", "status", "check"),
    [
        (Srv6, [NORTH_END, TYPOS["egress"]], None, True, "down", "unknown-sid"),
        (Srv6, [NORTH_END, address("egress", "1::")], None, True, "down", "wrong-behavior"),
        (Srv6, None, address("egress", "f0aa::"), True, "up", "unknown-psid"),
        (Mpls, None, 20_999, True, "down", "unknown-psid"),
        (Mpls, None, 20_999, False, "down", "unknown-psid"),
    ],
)
def test_probes_cover_the_last_sid_and_the_psid(
    shared_diamond, plane, segments, psid, reflects, status, check
):
    net, log = ready(shared_diamond, plane), shared_diamond.agents["headend"].log
    stamp = net.stamp("headend", **({} if reflects else {"reflector": None}))
    earlier = len(log.read_text())
    north_list(net, segments, psid, stamp=stamp)
    found = eventually(lambda: (now := net.probed())["status"] == status and now)
    assert (found["egress-check"], str(psid or segments[-1]) in found["fault"]) == (check, True)
    assert (net.probed("south")["status"], net.probed("south")["egress-check"]) == ("up", "passed")
    eventually(lambda: found["fault"] in log.read_text()[earlier:])
    north_list(net, stamp=stamp)
    eventually(lambda: [net.probed()[n] for n in ("status", "egress-check")] == ["up", "passed"])
    assert log.read_text()[earlier:].count(found["fault"]) == 1


def test_a_standby_list_that_goes_down_is_logged_once(srv6_net):
    net, log = srv6_net, srv6_net.agents["headend"].log
    north_list(net, stamp=net.stamp("headend", gate=True, hold_down=0))
    eventually(lambda: net.probed("south")["status"] == "up")
    earlier = len(log.read_text())
    net.cables["south"].forward.cut()
    eventually(lambda: net.probed("south")["status"] == "down")
    net.cables["south"].forward.mend()
    eventually(lambda: "is up" in log.read_text()[earlier:])
    lines = [line.partition("list ")[2] for line in log.read_text()[earlier:].splitlines()]
    assert [line for line in lines if "south" in line] == [
        "'gold/south/list' is down: its probes do not come back",
        "'gold/south/list' is up: its probes come back",
    ]


def test_a_failover_and_its_reversal_are_each_logged_once_with_the_cause(srv6_net):
    net, log = srv6_net, srv6_net.agents["headend"].log
    both_ways = net.bidirectional("headend")
    north_list(net, stamp=net.stamp("headend", hold_down=0), bidirectional_path=both_ways)
    eventually(lambda: net.probed()["status"] == net.probed("south")["status"] == "up")
    eventually(lambda: net.active() == "north")
    earlier = len(log.read_text())
    net.cables["north"].forward.cut()
    eventually(lambda: net.active() == "south")
    net.cables["north"].forward.mend()
    eventually(lambda: "valid again" in log.read_text()[earlier:])
    lines = [line.partition("'gold' ")[2] for line in log.read_text()[earlier:].splitlines()]
    assert list(filter(None, lines)) == [
        "moved from 'north' to 'south': 'north' has no valid list (probes-lost)",
        "moved from 'south' to 'north': 'north' is valid again",
    ]


def test_the_egress_counts_traffic_for_a_sid_that_it_lacks(srv6_net):
    net = srv6_net
    wrong_last_sid(net, None)
    net.call("egress", "clear-counters")
    with net.flow(200) as flow:
        eventually(lambda: flow.sent >= 10)
    assert list(documents.drops(net.agents["egress"].state())) == [
        ("srv6", "unknown-sid", flow.sent)
    ]


def serve(net, segments, service_sid):
    """One list, which only a tenant's route uses."""
    listed = segment_list(segments, net.plane.psid("egress", "north"))
    red = tenant("red", 10, ("198.51.100.0/24", "gold"))
    red["route"][0]["service_sid"] = service_sid
    policy = {"name": "gold", "candidate_path": path("north", listed)}
    net.configure("headend", policy=policy, tenant=red, stamp=net.stamp("headend"))


def test_a_list_that_a_service_sid_completes_is_tested_through_its_last_sid(srv6_net):
    serve(net := srv6_net, [NORTH_END], LAST)
    eventually(lambda: [net.probed()[n] for n in ("status", "egress-check")] == ["up", "passed"])
    found = lists(net, "ping")["north"]
    assert (found["result"], found["node"], found["psid-known"]) == ("ok", LAST, True)
    locator(net, "egress")
    found = lists(net, "ping", f"--service-sid={TYPOS['egress']}")["north"]
    assert found["message"] == f"{EGRESS} has no SID {TYPOS['egress']}"

    locator(net, "north")
    serve(net, [TYPOS["north"]], LAST)
    eventually(lambda: net.probed()["status"] == "down")
    assert lists(net, "ping")["north"]["message"] == f"{NORTH} has no SID {TYPOS['north']}"


def test_a_tenant_s_route_without_a_service_sid_needs_a_last_sid_that_decapsulates(srv6_net):
    serve(net := srv6_net, [NORTH_END, address("egress", "1::")], None)
    eventually(lambda: net.probed()["status"] == "down")
    assert net.probed()["egress-check"] == lists(net, "ping")["north"]["result"] == "wrong-behavior"
