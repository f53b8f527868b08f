"""1+1 protection and bidirectional paths, under traffic. test_selector_tables.py has the timing."""

import signal
import time

import pytest

from psid_agent.errors import PsidError
from psid_agent.lab import traffic
from tests.rig.diamond import FAR, SERVER, WAYS
from tests.rig.operations import notifications
from tests.rig.waiting import eventually

HOLD = 100  # milliseconds


def protect(net, marking=None, **group):
    north, south = (net.plane.psid("egress", way) for way in WAYS)
    group = {"name": "gold", "primary": north, "secondary": south, "hold_time": HOLD, **group}
    net.configure("egress", marking, protection_group=group, policy=net.policy("egress"))
    net.configure("headend", policy=net.policy("headend", marking, protected=True))
    return north, south


def switch(net, command):
    net.call("egress", "switch-protection", f"<group>gold</group>{command}")
    return net.group()["active"], net.group()["reason"]


@pytest.mark.parametrize("marking", [None, 50])
def test_each_packet_arrives_once_and_both_copies_are_counted(net, marking):
    protect(net, marking)
    with net.flow() as flow:
        flow.go_on(200)
    assert flow.arrived == list(range(flow.sent))
    eventually(lambda: int(net.group()["counters"]["discarded"]) == flow.sent)
    assert int(net.group()["counters"]["forwarded"]) == flow.sent
    traffic.tcp(net.lab["client"], net.lab["server"], SERVER, 200_000)


def test_a_cut_loses_one_run_of_packets_and_duplicates_nothing(net):
    north, south = protect(net)
    with notifications(net.agents["egress"], "protection-switched") as take, net.flow(500) as flow:
        flow.go_on(20)
        net.cables["north"].forward.cut()
        notice = take()
        flow.go_on(20)
    assert notice == {
        "group": "gold",
        "active": str(south),
        "previous": str(north),
        "reason": "signal-fail",
    }
    assert (flow.outages, flow.arrived) == (1, sorted(flow.arrived))
    assert (flow.duplicated, net.group()["active"]) == (0, south)


def test_it_switches_with_the_agent_dead(srv6_net):
    _, south = protect(net := srv6_net)
    net.agents["egress"].stop(signal.SIGKILL)
    try:
        with net.flow(500) as flow:
            net.cables["north"].forward.cut()
            flow.go_on(20)
    finally:
        net.agents["egress"].start()
    assert (flow.sent - 1 in flow.arrived, net.group()["active"]) == (True, south)


def fail_and_mend(net, flow):
    """Returns a time at which the primary was still cut."""
    net.cables["north"].forward.cut()
    flow.go_on(20)
    moment = time.monotonic()
    net.cables["north"].forward.mend()
    return moment


def test_it_reverts_no_sooner_than_wait_to_restore(srv6_net):
    north, south = protect(net := srv6_net, wait_to_restore=1)
    with notifications(net.agents["egress"], "protection-switched") as take, net.flow(500) as flow:
        mended = fail_and_mend(net, flow)
        switches = [(each["active"], each["reason"]) for each in (take(), take())]
        assert time.monotonic() - mended >= 1
    assert switches == [(south, "signal-fail"), (north, "restored")]


def test_a_group_that_is_not_revertive_stays_on_the_secondary(srv6_net):
    _, south = protect(net := srv6_net, revertive=False, wait_to_restore=0)
    with net.flow(500) as flow:
        fail_and_mend(net, flow)
        flow.go_on(100)
    assert (net.group()["active"], net.group()["counters"]["switches"]) == (south, "1")


def test_an_operator_forces_locks_out_and_clears(srv6_net):
    north, south = protect(net := srv6_net)
    with notifications(net.agents["egress"], "protection-switched") as take:
        assert switch(net, f"<force>{south}</force>") == (south, "forced")
        assert take()["reason"] == "forced"
    net.cables["south"].forward.cut()
    with net.flow(500) as flow:
        eventually(lambda: int(net.group()["counters"]["discarded"]) > 150)  # three hold times
        assert flow.arrived == []
        assert switch(net, "<lockout/>") == (north, "lockout")
        flow.go_on(20)
    for command, message in (
        (f"<force>{south}</force>", "locked out"),
        ("<force>99</force>", "no member"),
    ):
        with pytest.raises(PsidError, match=message):
            switch(net, command)
    assert switch(net, "<clear/>") == (north, "cleared")


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_cut_in_one_direction_moves_both(net, direction):
    for end in FAR:
        members = {
            "stamp": net.stamp(end, hold_down=0),
            "bidirectional_path": net.bidirectional(end),
        }
        net.configure(end, policy=net.policy(end), **members)
        net.call(end, "clear-counters")

    def paths(end):
        return {each["name"]: each for each in net.agents[end].state()["bidirectional-path"]}

    eventually(lambda: all(paths(end)[way]["status"] == "up" for end in FAR for way in WAYS))
    getattr(net.cables["north"], direction).cut()
    eventually(lambda: {net.active(end) for end in FAR} == {"south"})
    traffic.tcp(net.lab["client"], net.lab["server"], SERVER, 50_000)
    assert [paths(end)[way]["status"] for end in FAR for way in WAYS] == ["down", "up"] * 2

    def packets(end, way):
        return int(paths(end)["south"][way]["counters"]["packets"])

    for end, far in FAR.items():
        eventually(lambda e=end, f=far: packets(e, "forward") == packets(f, "reverse") > 0)
