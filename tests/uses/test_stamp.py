"""What a STAMP session finds on a real network, and what it does about it."""

import os
import signal
import time
from pathlib import Path

import pytest

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.node import pin_dir
from psid_agent.instance import write_private
from psid_agent.lab import collector
from psid_agent.model import documents
from tests.rig.commands import psid
from tests.rig.diamond import address
from tests.rig.documents import document
from tests.rig.operations import notifications
from tests.rig.waiting import eventually

MS = 1_000_000
PATIENT = {"timeout": 1200, "down_after": 60}
PORTS = (50862).to_bytes(2) + (862).to_bytes(2)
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
    cable.forward.delay, cable.backward.delay = 0.010, 0.040
    found = start(net)
    one_way, round_trip = found["one-way"], found["round-trip"]
    assert 10 * MS <= one_way["minimum"] < 20 * MS
    assert 50 * MS <= round_trip["minimum"] < 60 * MS
    ascending = "minimum", "percentile-50", "percentile-90", "percentile-99", "maximum"
    assert [one_way[name] for name in ascending] == sorted(one_way[name] for name in ascending)
    assert one_way["minimum"] <= one_way["mean"] <= one_way["maximum"]
    assert one_way["percentile-50"] < 20 * MS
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
    net.cables["north"].backward.is_cut = True  # which is where the routes lead
    if way == "segments":
        found = start(net, reverse_segment=net.way_back("headend", "south"))
    else:
        found = start(net, reverse_binding_sid=net.plane.binding("egress"))
    assert (found["lost"], "one-way" in found) == (0, True)


def test_plain_loopback_gives_the_round_trip_only(net):
    found = start(net, reflector=None)
    assert ("round-trip" in found, "one-way" in found, found["untimed"]) == (True, False, 0)


def test_duplicate_reordered_and_late_replies_are_told_apart(srv6_net):
    start(net := srv6_net, reverse_segment=None)
    seen = []

    def shuffle(frame):
        if PORTS not in frame:
            return [frame]
        seen.append(frame)
        script = {1: [0, 0], 2: [], 3: [2, 1], 4: [], 40: [39, 3]}
        return [seen[n] for n in script.get(len(seen), [-1])]

    net.cables["north"].forward.alter = shuffle
    eventually(lambda: len(seen) > 40)
    found = more_replies(net)
    assert [found[name] for name in ("duplicate", "reordered", "late", "lost")] == [1, 1, 1, 1]


def test_each_alarm_is_notified_and_cleared(srv6_net):
    net, way_out = srv6_net, srv6_net.cables["north"].forward
    thresholds = {
        "delay_threshold": {"absolute": 400_000},  # more than any stall of the cable
        "loss_threshold": {"lost": 3, "window": 10},
    }
    with notifications(net.agents["headend"], "stamp-event") as take:
        start(net, PATIENT | thresholds)
        assert next_event(take) == "up"
        way_out.delay = 0.45
        assert (next_event(take), net.probed()["delay-alarm"]) == ("delay-exceeded", True)
        way_out.delay = 0
        assert next_event(take) == "delay-cleared"
        way_out.drop(3, PORTS)
        assert [next_event(take), next_event(take)] == ["loss-exceeded", "loss-cleared"]
        way_out.is_cut = True
        assert {next_event(take), next_event(take)} == {"down", "loss-exceeded"}
        way_out.is_cut = False
        assert [next_event(take), next_event(take)] == ["up", "loss-cleared"]


def test_a_percentage_is_of_the_least_delay(srv6_net):
    way_out = srv6_net.cables["north"].forward
    way_out.delay = 0.3
    assert not start(srv6_net, PATIENT | {"delay_threshold": {"percentage": 100}})["delay-alarm"]
    way_out.delay = 0.65
    eventually(lambda: srv6_net.probed()["delay-alarm"])


def test_a_gate_moves_the_traffic_and_lets_it_back_after_the_hold_down(net):
    start(net, gate=True, hold_down=1000, reverse_segment=net.way_back("headend", "south"))
    way_out = net.cables["north"].forward
    with net.flow(200) as flow:
        way_out.is_cut = True
        eventually(lambda: net.active() == "south")
        moved = flow.sent + 1
        mended, way_out.is_cut = time.monotonic(), False
        eventually(lambda: net.active() == "north")
        assert time.monotonic() - mended >= 1
    assert set(range(moved, flow.sent)) <= set(flow.arrived)
    assert flow.lost > 0


def test_a_restart_moves_no_traffic_and_keeps_the_figures(srv6_net):
    net, agent = srv6_net, srv6_net.agents["headend"]
    net.cables["north"].forward.is_cut = True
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


def ticker_of(agent):
    tasks = Path(f"/proc/{agent.process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


def test_a_stalled_sender_raises_no_alarm_and_a_dead_one_is_replaced(srv6_net):
    start(net := srv6_net)
    (ticker,) = ticker_of(net.agents["headend"])
    with notifications(net.agents["headend"], "stamp-event") as take:
        os.kill(ticker, signal.SIGSTOP)
        time.sleep(0.7)
        os.kill(ticker, signal.SIGCONT)
        more_replies(net)
        os.kill(ticker, signal.SIGKILL)
        assert (more_replies(net)["lost"], take(0.1)) == (0, None)
    net.configure("headend")
    assert ticker_of(net.agents["headend"]) == []


def test_a_sequence_wrap_and_a_clock_step_give_no_false_figure(srv6_net):
    """Neither can be waited for, so they are written into the state while the sender stands still."""
    net, agent = srv6_net, srv6_net.agents["headend"]
    key = layout.u32(start(net)["ssid"])
    states = Map.pinned_at(pin_dir(agent.instance.name) / "maps/probe_states")
    (ticker,) = ticker_of(agent)
    net.cables["north"].forward.delay = 0.1
    more_replies(net)

    def tamper(change, settle):
        os.kill(ticker, signal.SIGSTOP)
        time.sleep(settle)
        change(layout.unpack("probe_state", value := bytearray(states.get(key))))
        states.set(key, bytes(value))
        os.kill(ticker, signal.SIGCONT)

    def approach_the_wrap(state):
        state.next_sequence, state.answered = 2**32 - 5, b"\xff" * len(state.answered)

    tamper(approach_the_wrap, 1)
    found = more_replies(net)
    assert [found[name] for name in ("lost", "late", "duplicate", "reordered")] == [0, 0, 0, 0]
    assert layout.unpack("probe_state", states.get(key)).next_sequence < 1000
    tamper(lambda state: setattr(state, "clock_offset", state.clock_offset + 10**9), 0.001)
    assert more_replies(net)["untimed"] > found["untimed"]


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
    assert "one-way" in start(net, {"key": KEY, "timestamp": {"format": "ntp"}})
    forged = []

    def forge(frame):
        if frame[-120:-116] != (50863).to_bytes(2) + (862).to_bytes(2) or len(forged) == 5:
            return [frame]
        forged.append(frame[:-96] + bytes(4) + frame[-92:])  # an early T1
        return [forged[-1], frame]

    net.cables["north"].forward.alter = forge
    found = more_replies(net)
    assert [found[name] for name in ("authentication-failed", "duplicate", "lost")] == [5, 0, 0]
    assert found["round-trip"]["maximum"] < 1000 * MS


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
    start(net := srv6_net, source_address=address("headend", ":1"))
    before = more_replies(net, 80)
    counted = documents.psids(net.agents["egress"].state())
    assert {entry["counters"]["packets"] for entry in counted} == {"0"}
    net.call("headend", "clear-counters", "<policy>gold</policy>")
    assert (net.probed()["sent"] < before["sent"], net.probed()["status"]) == (True, "up")
