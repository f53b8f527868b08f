"""What a STAMP session finds on a real network, and what it does about it.

test_session_tables.py has the cases that depend on when a probe or a reply comes.
"""

import os
import signal
import time

import pytest

from psid_agent.instance import write_private
from psid_agent.lab import collector
from psid_agent.model import documents
from tests.rig.commands import psid
from tests.rig.diamond import WAYS, address, copy_frames, inject
from tests.rig.documents import document
from tests.rig.operations import notifications
from tests.rig.processes import ticker_of
from tests.rig.waiting import eventually

MS = 1_000_000
PATIENT = {"timeout": 5000, "down_after": 250}  # for probes that a process holds on their way
PORTS = (50862).to_bytes(2) + (862).to_bytes(2)
SIGNED_PORTS = (50863).to_bytes(2) + (862).to_bytes(2)
KEY = "correct horse battery staple"


def start(net, profile=None, **session):
    net.configure(
        "headend", policy=net.policy("headend"), stamp=net.stamp("headend", profile, **session)
    )
    return more_replies(net)


def more_replies(net, count=22):
    """Enough for every earlier probe to have come back, or to count as lost."""
    before = net.probed()["received"]
    return eventually(lambda: (now := net.probed())["received"] >= before + count and now)


def next_event(take):
    while (event := take())["candidate-path"] != "north":
        pass
    return event["event"]


def test_a_delay_on_the_way_out_is_one_way_delay_and_one_on_the_way_back_is_not(net):
    cable = net.cables["north"]
    cable.forward.delay(0.010)
    cable.backward.delay(0.040)
    found = start(net, PATIENT)
    one_way, round_trip = found["one-way"], found["round-trip"]
    assert one_way["minimum"] >= 10 * MS
    assert round_trip["minimum"] - one_way["minimum"] >= 40 * MS
    ascending = "minimum", "percentile-50", "percentile-90", "percentile-99", "maximum"
    assert [one_way[name] for name in ascending] == sorted(one_way[name] for name in ascending)
    assert one_way["minimum"] <= one_way["mean"] <= one_way["maximum"]
    assert (found["status"], found["lost"], found["untimed"]) == ("up", 0, 0)
    assert found["ssid"] != net.probed("south")["ssid"]


def test_dropped_probes_show_as_exactly_that_loss(net):
    start(net)
    net.cables["north"].forward.drop(17, PORTS)
    eventually(lambda: net.probed()["lost"] >= 17)
    assert (more_replies(net)["lost"], net.probed("south")["lost"]) == (17, 0)


@pytest.mark.parametrize("way", ["segments", "binding"])
def test_probes_return_on_the_path_that_is_named(net, way):
    south = net.policy("egress", binding_sid=net.plane.binding("egress"))
    del south["candidate_path"][0]
    net.configure("egress", policy=south)
    net.cables["north"].backward.cut()  # which is where the routes lead
    if way == "segments":
        found = start(net, reverse_segment=net.way_back("headend", "south"))
    else:
        found = start(net, reverse_binding_sid=net.plane.binding("egress"))
    assert (found["lost"], "one-way" in found) == (0, True)


def test_plain_loopback_gives_the_round_trip_only(net):
    found = start(net, reflector=None)
    assert ("round-trip" in found, "one-way" in found, found["untimed"]) == (True, False, 0)


def test_a_reply_that_comes_twice_is_a_duplicate(srv6_net):
    start(net := srv6_net, PATIENT)
    way_out = net.cables["north"].forward
    inject(way_out, copy_frames(way_out, 3, PORTS))
    found = more_replies(net)
    assert (found["duplicate"], found["late"]) == (3, 0)


def test_down_and_loss_are_notified_and_cleared(srv6_net):
    net, way_out = srv6_net, srv6_net.cables["north"].forward
    with notifications(net.agents["headend"], "stamp-event") as take:
        start(net, {"loss_threshold": {"lost": 3, "window": 10}})
        assert next_event(take) == "up"
        way_out.drop(3, PORTS)
        assert [next_event(take), next_event(take)] == ["loss-exceeded", "loss-cleared"]
        way_out.cut()
        assert {next_event(take), next_event(take)} == {"down", "loss-exceeded"}
        way_out.mend()
        assert [next_event(take), next_event(take)] == ["up", "loss-cleared"]


def test_a_delay_over_the_threshold_is_notified_and_cleared(srv6_net):
    net, way_out = srv6_net, srv6_net.cables["north"].forward
    with notifications(net.agents["headend"], "stamp-event") as take:
        start(net, PATIENT | {"delay_threshold": {"absolute": 400_000}})
        assert next_event(take) == "up"
        way_out.delay(0.45)
        assert (next_event(take), net.probed()["delay-alarm"]) == ("delay-exceeded", True)
        way_out.delay(0)
        assert next_event(take) == "delay-cleared"


def test_a_threshold_may_be_a_percentage(srv6_net):
    start(srv6_net, PATIENT | {"delay_threshold": {"percentage": 100}})
    srv6_net.cables["north"].forward.delay(0.1)
    eventually(lambda: srv6_net.probed()["delay-alarm"])


def test_a_gate_moves_the_traffic_and_lets_it_back_after_the_hold_down(net):
    start(net, gate=True, hold_down=1000, reverse_segment=net.way_back("headend", "south"))
    way_out = net.cables["north"].forward
    with net.flow() as flow:
        flow.go_on(20)
        way_out.cut()
        flow.go_on(20)  # which can only arrive through the south
        eventually(lambda: net.active() == "south")
        mended = time.monotonic()
        way_out.mend()
        eventually(lambda: net.active() == "north")
        assert time.monotonic() - mended >= 1
        flow.go_on(20)
    assert (flow.outages, flow.duplicated) == (1, 0)


def test_lists_that_share_a_way_back_go_down_together_and_leave_no_path(srv6_net):
    net, way_back = srv6_net, srv6_net.cables["south"].backward
    start(net, gate=True, hold_down=0, reverse_segment=net.way_back("headend", "south"))
    with net.flow() as flow:
        flow.go_on(20)
        way_back.cut()
        eventually(lambda: net.active() is None)
        assert [net.probed(way)["status"] for way in WAYS] == ["down", "down"]
        eventually(lambda: flow.sent > flow.arrived[-1] + 50)
        way_back.mend()
        flow.go_on(20)
    assert flow.outages == 1


def test_a_restart_moves_no_traffic_and_keeps_the_figures(srv6_net):
    net, agent = srv6_net, srv6_net.agents["headend"]
    net.cables["north"].forward.cut()
    net.configure("headend", policy=net.policy("headend"), stamp=net.stamp("headend", gate=True))
    eventually(lambda: net.active() == "south")
    before = net.probed("south")
    with net.flow(200) as flow:
        agent.stop(signal.SIGKILL)
        agent.start()
        assert net.active() == "south"
        eventually(lambda: net.probed("south")["received"] > before["received"] + 30)
    after = net.probed("south")
    assert (flow.lost, after["lost"], after["ssid"], after["status"]) == (
        0,
        0,
        before["ssid"],
        "up",
    )


def test_a_stalled_sender_raises_no_alarm_and_a_dead_one_is_replaced(srv6_net):
    net = srv6_net
    with notifications(net.agents["headend"], "stamp-event") as take:
        start(net)
        assert [take()["event"] for _ in WAYS] == ["up", "up"]
        (ticker,) = ticker_of(net.agents["headend"])
        os.kill(ticker, signal.SIGSTOP)
        time.sleep(0.7)  # the stall itself, which is longer than the timeout
        os.kill(ticker, signal.SIGCONT)
        more_replies(net)
        os.kill(ticker, signal.SIGKILL)
        assert (more_replies(net)["lost"], take(0.1)) == (0, None)
    net.configure("headend")
    assert ticker_of(net.agents["headend"]) == []


def test_a_reflector_with_another_format_gives_no_one_way_figure(srv6_net):
    srv6_net.configure("egress", timestamp={"format": "ntp"})
    found = start(srv6_net)
    assert ("one-way" in found, found["untimed"], found["status"]) == (
        False,
        found["received"],
        "up",
    )


def test_authenticated_probes_measure_and_forged_ones_change_nothing(net):
    net.configure("egress", timestamp={"offset": 32, "format": "ntp"})
    assert "one-way" in start(net, PATIENT | {"key": KEY, "timestamp": {"format": "ntp"}})
    way_out = net.cables["north"].forward
    way_out.cut()  # so that each forgery comes back before its original
    for frame in copy_frames(way_out, 5, SIGNED_PORTS):
        inject(way_out, [frame[:-152] + bytes(4) + frame[-148:], frame])  # first with an early T1
    way_out.mend()
    found = more_replies(net)
    assert [found[name] for name in ("authentication-failed", "duplicate", "late")] == [5, 0, 0]
    assert found["round-trip"]["maximum"] < PATIENT["timeout"] * MS


def test_probes_signed_from_a_key_file_come_back_before_and_after_it_is_replaced(srv6_net):
    net, agent = srv6_net, srv6_net.agents["headend"]
    net.configure("egress", timestamp={"offset": 32})
    write_private(agent.instance.keys / "gold", f"{KEY}\n".encode())
    found = start(net, {"key_file": "gold"})
    assert ("one-way" in found, found["authentication-failed"]) == (True, 0)
    write_private(agent.instance.keys / "gold", KEY.upper().encode())
    eventually(lambda: agent.log.read_text().count("read the key file keys/gold") == 2)
    assert more_replies(net)["ssid"] == found["ssid"]


def test_the_commands_and_gnmi_show_the_state_and_never_the_key(srv6_net, tmp_path):
    net, agent = srv6_net, srv6_net.agents["headend"]
    net.configure("egress", timestamp={"offset": 32})
    start(net, {"key": KEY})
    place = f"--state-dir={agent.instance.state_dir}"
    edit = tmp_path / "edit.xml"
    edit.write_text(document(stamp={"profile": {"name": "fast", "key": KEY.upper()}}))
    with collector.stub(agent, "admin") as client:
        streamed = collector.get(client, "/path-segment", "JSON_IETF")[0].val.json_ietf_val.decode()
    texts = [
        *(psid(*words, place).stdout for words in (["show", "stamp"], ["top", "--count=1"])),
        *(psid("show", "--json", place).stdout, psid("apply", "--dry-run", edit, place).stdout),
        *(streamed, agent.log.read_text()),
    ]
    assert all("north/list" in texts[0] and "s " in text for text in texts[:2])
    assert "Delay" in texts[1]
    assert "key" in texts[3]
    assert '"up"' in streamed
    assert not any(KEY in text.lower() for text in texts)


def test_probes_are_in_no_psid_s_counters_and_clearing_resets_the_statistics(srv6_net):
    srv6_net.call("egress", "clear-counters")  # of what earlier tests sent
    start(net := srv6_net, source_address=address("headend", ":1"))
    net.cables["north"].forward.drop(3, PORTS)
    eventually(lambda: net.probed()["lost"] == 3)
    counted = documents.psids(net.agents["egress"].state())
    assert {entry["counters"]["packets"] for entry in counted} == {"0"}
    net.call("headend", "clear-counters", "<policy>gold</policy>")
    assert (net.probed()["lost"], net.probed()["status"]) == (0, "up")
