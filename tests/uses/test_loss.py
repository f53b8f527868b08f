"""Passive loss and delay, on live traffic. test_marking_tables.py has the edges of periods."""

import json
import signal
import sys
import time

import pytest

from psid_agent import loss
from psid_agent.client.views import VIEWS
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.ebpf.marking import MarkingPeriods
from psid_agent.dataplane.kernel import clock
from psid_agent.dataplane.node import pin_dir
from psid_agent.errors import PsidError
from psid_agent.lab import topologies
from psid_agent.lab.flow import MARKER
from tests.rig.commands import psid
from tests.rig.documents import document
from tests.rig.waiting import eventually

PERIOD = 400
NODES = "headend", "north", "south", "egress"


def start(net, period=PERIOD, **members):
    for node in NODES[1:]:
        net.configure(node, marking=period)
    net.configure("headend", policy=net.policy("headend", marking=period), **members)
    complete_from = time.monotonic() + 1.5 * period / 1000  # no earlier period is counted whole
    closed(net)  # a first read is slow, and periods would expire during it
    time.sleep(max(complete_from - time.monotonic(), 0))


def closed(net):
    return loss.compare(topologies.read_all(net.agents, loss.SUBTREE))


def periods_of(net, flow):
    """Waits until every packet of a flow that has ended is in a closed period."""
    found = {}

    def has_all():
        found.update({each.number: each for each in closed(net)})
        return sum(each.sent for each in found.values()) == flow.sent

    eventually(has_all)
    return list(found.values())


def test_137_dropped_packets_are_reported_as_137_on_the_right_link(net):
    start(net, stamp=net.stamp("headend"))
    with net.flow() as flow:
        flow.go_on(100)
        net.cables["north"].forward.drop(137, MARKER)
        flow.go_on(400)
    found = periods_of(net, flow)
    assert sum(each.lost for each in found) == flow.lost == 137
    assert {link[:2] for each in found for link in each.lost_between} == {("north", "egress")}
    assert all((each.delay is None) == bool(each.lost) for each in found)


def test_a_slow_link_shows_as_delay_and_not_as_loss(srv6_net):
    srv6_net.cables["north"].forward.delay(0.02)
    start(srv6_net, period=1000)
    with srv6_net.flow(500) as flow:
        flow.go_on(500)  # a whole period, so some are under way when the PSIDs swap
    found = periods_of(srv6_net, flow)
    assert {each.lost for each in found} == {0}
    assert all(each.delay >= 20e6 for each in found)


@pytest.mark.parametrize("node", ["headend", "egress"])
def test_cleared_counters_spoil_a_period_and_are_never_loss(srv6_net, node):
    start(srv6_net)
    with srv6_net.flow(500) as flow:
        flow.go_on(10)
        srv6_net.call(node, "clear-counters")
        found = eventually(lambda: (now := closed(srv6_net)) and not now[-1].spoiled_at and now)
    assert (found[0].spoiled_at, found[-1].spoiled_at) == ((node,), ())
    assert {each.lost for each in found} == {None, 0}


def test_periods_are_counted_while_the_agent_is_dead_and_outlast_its_start(srv6_net):
    """Read from the map, since a start on a busy machine takes longer than periods are listed."""
    start(srv6_net)
    egress = srv6_net.agents["egress"]

    def counted(now):
        table = Map.pinned_at(pin_dir(egress.instance.name) / "maps/marking_periods")
        keys = (int.from_bytes(key, sys.byteorder) for key, _ in table.items())
        periods = (each for key in keys for each in MarkingPeriods(table).closed(key, PERIOD, now))
        return sum(each.packets for each in periods if each.is_complete)

    egress.stop(signal.SIGKILL)
    try:
        with srv6_net.flow(500) as flow:
            flow.go_on(250)
        all_closed = clock.now() + 2 * PERIOD * 10**6
        assert counted(all_closed) == flow.sent
    finally:
        egress.start()
    assert counted(all_closed) == flow.sent


def test_the_command_and_the_function_agree(srv6_net):
    start(net := srv6_net)
    places = [net.agents[node].instance.state_dir for node in ("headend", "egress")]
    with net.flow(200):
        eventually(lambda: closed(net))
        lines = psid("loss", "--json", "--watch", "--count=1", *places).stdout.splitlines()
        measured = loss.measure([net.agents[node].target() for node in ("headend", "egress")])
        table = psid("loss", *places).stdout
    printed = {each["number"]: each["sent"] for each in map(json.loads, lines)}
    assert len(printed) == len(lines)
    assert printed.items() & {each.number: each.sent for each in measured}.items()
    assert "gold/north/list" in table

    net.configure("egress")
    assert "give it the alternate-psid" in psid("loss", *places).stderr
    with pytest.raises(PsidError, match="no path with an alternate-psid"):
        loss.compare({node: net.agents[node].state() for node in ("egress", "headend")})


def last_period(net, holds):
    return eventually(lambda: (now := closed(net)) and holds(now[-1]) and now[-1])


def test_a_node_that_drops_is_named_with_its_reason(srv6_net):
    start(net := srv6_net)
    north, locator = net.lab["north"], topologies.LOCATORS["egress"]
    with net.flow(200) as flow:
        flow.go_on(10)
        north.ip(f"route del {locator}")
        try:
            period = last_period(net, lambda each: not each.received)
        finally:
            north.route(locator, via=net.lab["egress"])
    assert period.where == f"{period.sent} dropped by north (no-route)"


def test_a_last_sid_that_the_egress_lacks_is_its_drop_and_no_link_s_loss(srv6_net):
    start(net := srv6_net)
    locator = {"name": "own", "prefix": topologies.LOCATORS["egress"]}
    last = {"sid": net.plane.segments("headend", "north")[-1], "operation": "delete"}
    net.agents["egress"].edit(document(srv6={"locator": locator, "local_sid": last}))
    with net.flow(200):
        period = last_period(net, lambda each: not each.received)
    assert period.where == f"{period.sent} dropped by egress (unknown-sid)"


def test_the_blame_stays_on_its_link_when_an_outage_outlasts_all_periods(srv6_net):
    start(net := srv6_net, 200)
    headend, north = net.lab["headend"], net.lab["north"]
    neighbour = f"neighbour replace {north.link_local} dev to-north lladdr"
    with net.flow(200) as flow:
        last_period(net, lambda each: each.received)
        headend.ip(f"{neighbour} 02:00:00:00:00:99")
        try:
            cut_at = flow.sent
            eventually(lambda: flow.sent > cut_at + 600)  # 15 periods
            found = eventually(lambda: (p := closed(net)) and not any(e.received for e in p) and p)
        finally:
            headend.ip(f"{neighbour} {north.mac(headend)}")
    assert {link[:2] for each in found for link in each.lost_between} == {("headend", "north")}


def test_a_path_whose_psid_the_egress_lacks_is_shown_and_logged(net):
    start(net)
    last = "bb" if net.backend == "xdp" else "bc"  # each is logged once in the agent's life
    lacking = f"2001:db8:c:f0{last}::" if net.plane.name == "srv6" else 20_987
    policy = net.policy("headend", marking=PERIOD)
    policy["candidate_path"][0]["segment_list"][0]["psid"] = lacking
    net.configure("headend", policy=policy)
    with net.flow(200):
        period = last_period(net, lambda each: each.fault)
        eventually(lambda: f"PSID {lacking}" in net.agents["egress"].log.read_text())
    assert (period.where, period.lost) == (f"egress has no PSID {lacking}", None)
    assert net.agents["egress"].log.read_text().count(f"PSID {lacking}") == 1
    assert str(lacking) in [row[0] for row in VIEWS["unknown"].rows(net.agents["egress"].state())]


def test_both_ends_show_the_same_figures_for_a_path_with_an_alternate(srv6_net):
    start(net := srv6_net)
    for node in ("headend", "egress"):
        net.call(node, "clear-counters")
    with net.flow(200) as flow:
        flow.go_on(200)  # more than a period of each PSID
    sent = next(r for r in VIEWS["policies"].rows(net.agents["headend"].state()) if r[4])
    (received,) = (row for row in VIEWS["psids"].rows(net.agents["egress"].state()) if row[1])
    assert received[:3] == sent[3:6] == (sent[3], flow.sent, sent[5])
