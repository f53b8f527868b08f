"""Two-way sessions between two agents. test_session_tables.py has the arithmetic."""

import re
import socket

from psid_agent.lab import traffic
from psid_agent.metrics import families
from tests.rig.commands import psid
from tests.rig.diamond import FAR, SERVER, address
from tests.rig.operations import notifications
from tests.rig.stamp import KEY
from tests.rig.waiting import eventually
from tests.uses.test_stamp import MS, PATIENT, more_replies, next_event

REFLECTOR = {"allow": "2001:db8::/32", "mode": "stateful"}


def two_way(net, node, profile=None, **session):
    usual = {"mode": "two-way", "reflector": None, "reflector_mode": "stateful"}
    return net.stamp(node, profile, **usual, reflector_address=address(FAR[node], ":1"), **session)


def start(net, profile=None, egress_policy=None, marking=None, **session):
    keyed = {"name": "keyed", "key": KEY} if "key" in (profile or {}) else None
    stamp = {"profile": keyed, "reflector": REFLECTOR | {"key_profile": keyed and "keyed"}}
    net.configure("egress", marking, stamp=stamp, policy=egress_policy)
    stamp = two_way(net, "headend", profile, **session)
    net.configure("headend", policy=net.policy("headend", marking), stamp=stamp)
    return more_replies(net, 5)


def test_delay_and_loss_are_found_in_the_direction_that_has_them(net):
    cable = net.cables["north"]
    cable.forward.delay(0.010)
    cable.backward.delay(0.040)
    found = start(net, PATIENT)
    assert found["one-way"]["minimum"] >= 10 * MS
    assert found["backward"]["minimum"] >= 40 * MS
    assert found["round-trip"]["minimum"] >= 50 * MS
    assert (found["status"], found["egress-check"], found["untimed"]) == ("up", "passed", 0)
    ports = found["ssid"].to_bytes(2), (862).to_bytes(2)
    cable.forward.drop(7, ports[0] + ports[1])
    cable.backward.drop(4, ports[1] + ports[0])
    eventually(lambda: net.probed()["lost-backward"] >= 4)
    found = more_replies(net, 5)
    assert (found["lost-forward"], found["lost-backward"]) == (7, 4)


def test_a_gate_moves_the_traffic_and_the_events_are_notified(net):
    back = {"reverse_segment": net.way_back("headend", "south")}
    with notifications(net.agents["headend"], "stamp-event") as take:
        start(net, egress_policy=net.policy("egress"), gate=True, hold_down=0, **back)
        assert next_event(take) == "up"
        net.cables["north"].forward.cut()
        assert next_event(take) == "down"
        eventually(lambda: net.active() == "south")
        net.cables["north"].forward.mend()
        assert next_event(take) == "up"
    eventually(lambda: net.active() == "north")


def test_a_return_path_is_followed_once_the_reflector_s_configuration_has_it(srv6_net):
    net, binding = srv6_net, srv6_net.plane.binding("egress")
    assert start(net, reverse_binding_sid=binding)["return-path"] == "not-followed"
    south = net.policy("egress", binding_sid=binding)
    del south["candidate_path"][0]
    net.cables["north"].backward.cut()  # which is where the routes lead
    net.configure("egress", policy=south, stamp={"reflector": REFLECTOR})
    assert more_replies(net, 5)["return-path"] == "followed"


def test_both_ends_of_a_bidirectional_path_move_when_one_direction_fails_and_come_back(net):
    for node in FAR:
        stamp = two_way(net, node, hold_down=0) | {"reflector": REFLECTOR}
        net.configure(
            node, policy=net.policy(node), stamp=stamp, bidirectional_path=net.bidirectional(node)
        )
    eventually(lambda: all(net.probed("south", n).get("return-path") == "followed" for n in FAR))
    net.cables["north"].backward.cut()
    eventually(lambda: [net.active(node) for node in FAR] == ["south", "south"])
    net.cables["north"].backward.mend()
    eventually(lambda: [net.active(node) for node in FAR] == ["north", "north"])


def lose_traffic(net, sent, lost):
    net.cables["north"].forward.drop(lost, b"real")
    with traffic.open_socket(net.lab["client"], SERVER, socket.SOCK_DGRAM) as client:
        for _ in range(sent):
            client.sendto(b"real traffic", (SERVER, 9))
    eventually(lambda: net.probed()["traffic"]["received"] >= sent - lost)
    return more_replies(net, 3)["traffic"]


def test_direct_measurement_gives_the_exact_loss_of_real_traffic_under_both_psids(net):
    start(net, direct_measurement=True, marking=100)
    assert lose_traffic(net, 200, 13) == {"sent": 200, "received": 187, "lost": 13}
    assert net.probed("south")["traffic"]["sent"] == 0


def test_an_authenticated_session_has_all_of_it_and_the_commands_and_metrics_show_it(srv6_net):
    net, place = srv6_net, f"--state-dir={srv6_net.agents['headend'].instance.state_dir}"
    back = {"reverse_segment": net.way_back("headend", "south"), "direct_measurement": True}
    found = start(net, PATIENT | {"key": KEY, "padding": 99}, net.policy("egress"), **back)
    assert (found["return-path"], found["egress-check"]) == ("followed", "passed")
    assert (found["authentication-failed"], "backward" in found) == (0, True)
    assert lose_traffic(net, 50, 3) == {"sent": 50, "received": 47, "lost": 3}
    rows = [line.split() for line in psid("show", "stamp", place).stdout.splitlines()]
    assert ["followed", "0", "0", "50", "3"] in [row[-5:] for row in rows]
    states = (net.agents[node].state("<stamp/>") for node in FAR)
    sender, reflector = (families.exposition([], [each]).decode() for each in states)
    assert re.search(r'psid_stamp_traffic_received_total{.*"north".*} 47', sender)
    assert re.search(r'psid_stamp_lost_by_direction{.*"forward".*} 0', sender)
    assert re.search(r'psid_stamp_reflector_total{outcome="reflected"} [1-9]', reflector)
