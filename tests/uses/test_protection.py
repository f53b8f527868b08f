"""1+1 protection and bidirectional paths, under traffic."""

import signal
import time

import pytest

from psid_agent.errors import PsidError
from psid_agent.lab import traffic
from tests.rig.diamond import FAR, SERVER, WAYS
from tests.rig.operations import notifications
from tests.rig.waiting import eventually

HOLD = 100  # milliseconds; the cables are threads, on a machine that may be busy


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
        time.sleep(0.3)
    counters = net.group()["counters"]
    assert flow.arrived == list(range(flow.sent))
    assert int(counters["forwarded"]) == int(counters["discarded"]) == flow.sent
    traffic.tcp(net.lab["client"], net.lab["server"], SERVER, 200_000)


def test_a_cut_loses_the_hold_time_and_duplicates_nothing(net):
    north, south = protect(net)
    with notifications(net.agents["egress"], "protection-switched") as take, net.flow(500) as flow:
        time.sleep(0.2)
        net.cables["north"].forward.is_cut = True
        notice = take()
    assert notice == {
        "group": "gold",
        "active": str(south),
        "previous": str(north),
        "reason": "signal-fail",
    }
    assert 0 < flow.lost <= 500 * HOLD / 1000 + 3
    assert (flow.duplicated, net.group()["active"]) == (0, south)


def test_it_switches_with_the_agent_dead(srv6_net):
    _, south = protect(net := srv6_net)
    net.agents["egress"].stop(signal.SIGKILL)
    try:
        with net.flow(500) as flow:
            net.cables["north"].forward.is_cut = True
            time.sleep(0.5)
    finally:
        net.agents["egress"].start()
    assert (flow.sent - 1 in flow.arrived, net.group()["active"]) == (True, south)


@pytest.mark.parametrize("slow", WAYS)
def test_unequal_delays_and_pauses_cause_no_switch(srv6_net, slow):
    protect(net := srv6_net)
    net.cables[slow].forward.delay = HOLD / 1000 * 0.4
    for seconds in (0.001, 0.2, 0.001):
        with net.flow(500) as flow:  # which ends with a pause of three hold times
            time.sleep(seconds)
        assert (flow.lost, flow.duplicated) == (0, 0)
    assert net.group()["counters"]["switches"] == "0"


@pytest.mark.parametrize("revertive", [True, False])
def test_it_reverts_after_wait_to_restore_if_it_is_to(srv6_net, revertive):
    north, south = protect(net := srv6_net, revertive=revertive, wait_to_restore=1)
    way = net.cables["north"].forward
    with net.flow(500):
        for _ in range(2):  # the second cut makes the wait start again
            way.is_cut = True
            time.sleep(0.4)
            mended, way.is_cut = time.monotonic(), False
            time.sleep(0.4)
        if revertive:
            eventually(lambda: net.group()["active"] == north)
            assert (time.monotonic() - mended >= 1, net.group()["reason"]) == (True, "restored")
        else:
            time.sleep(1)
            assert net.group()["active"] == south


def test_an_operator_forces_locks_out_and_clears(srv6_net):
    north, south = protect(net := srv6_net)
    with notifications(net.agents["egress"], "protection-switched") as take:
        assert switch(net, f"<force>{south}</force>") == (south, "forced")
        assert take()["reason"] == "forced"
    net.cables["south"].forward.is_cut = True
    with net.flow(500) as flow:
        time.sleep(0.3)
    assert flow.arrived == []
    assert switch(net, "<lockout/>") == (north, "lockout")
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

    eventually(lambda: all(paths(end)["north"]["status"] == "up" for end in FAR))
    getattr(net.cables["north"], direction).is_cut = True
    eventually(lambda: {net.active(end) for end in FAR} == {"south"})
    traffic.tcp(net.lab["client"], net.lab["server"], SERVER, 50_000)
    time.sleep(0.2)
    near, far = paths("headend"), paths("egress")
    assert [each[way]["status"] for each in (near, far) for way in WAYS] == ["down", "up"] * 2
    for one, other in ((near, far), (far, near)):
        sent, received = one["south"]["forward"]["counters"], other["south"]["reverse"]["counters"]
        assert sent["packets"] == received["packets"] != "0"
