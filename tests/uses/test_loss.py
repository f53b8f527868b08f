"""Passive loss and delay, on live traffic."""

import json
import signal
import time

import pytest

from psid_agent import loss
from psid_agent.errors import PsidError
from psid_agent.lab.flow import MARKER
from tests.rig.commands import psid

PERIOD = 400
NODES = "headend", "north", "south", "egress"


def start(net, **members):
    for node in NODES[1:]:
        net.configure(node, marking=PERIOD)
    net.configure("headend", policy=net.policy("headend", marking=PERIOD), **members)
    time.sleep(1.5 * PERIOD / 1000)


def periods(net):
    time.sleep(1.5 * PERIOD / 1000)
    return loss.compare({node: net.agents[node].state(loss.SUBTREE) for node in NODES})


def test_137_dropped_packets_are_reported_as_137_on_the_right_link(net):
    start(net, stamp=net.stamp("headend"))
    with net.flow() as flow:
        time.sleep(0.35)
        net.cables["north"].forward.drop(137, MARKER)
        time.sleep(0.6)
    found = periods(net)
    assert sum(each.lost for each in found) == flow.lost == 137
    assert sum(each.sent for each in found) == flow.sent
    assert {link[:2] for each in found for link in each.lost_between} == {("north", "egress")}
    assert all((each.delay is None) == bool(each.lost) for each in found)


def test_an_offset_under_half_a_period_shows_as_delay_and_not_as_loss(net):
    """To the egress, a delay is the same as a clock that is ahead."""
    start(net)
    net.cables["north"].forward.delay = 0.12
    with net.flow(500) as flow:
        time.sleep(1)
    found = periods(net)
    assert (sum(each.received for each in found), {each.lost for each in found}) == (flow.sent, {0})
    assert all(120e6 <= each.delay < 160e6 for each in found)


@pytest.mark.parametrize("node", ["headend", "egress"])
def test_cleared_counters_spoil_a_period_and_are_never_loss(srv6_net, node):
    start(srv6_net)
    with srv6_net.flow(500):
        time.sleep(0.5)
        srv6_net.call(node, "clear-counters")
        time.sleep(1.2)
    found = periods(srv6_net)
    assert (found[0].spoiled_at, found[-1].spoiled_at) == ((node,), ())
    assert {each.lost for each in found} == {None, 0}


def test_periods_are_counted_while_the_agents_are_dead(srv6_net):
    start(srv6_net)
    egress = srv6_net.agents["egress"]
    with srv6_net.flow(500):
        egress.stop(signal.SIGKILL)
        egress.start()
    assert {(each.lost, each.spoiled_at) for each in periods(srv6_net)} == {(0, ())}


def test_the_command_and_the_function_agree(srv6_net):
    start(net := srv6_net)
    places = [net.agents[node].instance.state_dir for node in ("headend", "egress")]
    with net.flow(200):
        time.sleep(1)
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
