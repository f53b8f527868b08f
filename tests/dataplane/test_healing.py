"""The kernel changes under the agent."""

import random
import signal
import socket
import subprocess
from contextlib import suppress

import pytest
from scapy.layers.l2 import Ether

from psid_agent.dataplane import node
from psid_agent.dataplane.kernel.routes import PROTOCOL, Owner
from psid_agent.errors import PsidError
from tests.rig import kernel_state, maps
from tests.rig.commands import psid
from tests.rig.documents import path, policy, psids, segment_list, sid
from tests.rig.packets import END, FAR, FAR_PSID, LOCATOR, NEXT, PSID, SRH, srv6
from tests.rig.router import EAST_HOP, ENDPOINT
from tests.rig.waiting import eventually

END_X = "2001:db8:c:7::"
ADJACENCY = sid(END_X, "end-x", next_hop={"interface": "to-east", "address": EAST_HOP})
STEERED = policy("p", ["2001:db8:2::/64", "198.51.100.0/24"], [FAR], FAR_PSID)
WEST_HOP, BACKUP = "fe80::1", "2001:db8:a::9"


def reconciliation(router):
    return router.state("<dataplane/>")["dataplane"]["reconciliation"]


def active(router):
    return router.state("<policy/>")["policy"][0].get("active-candidate-path")


def with_backup(router):
    paths = (
        path("main", segment_list([NEXT]), preference=200),
        path("backup", segment_list([BACKUP])),
    )
    router.edit(policy={"name": "p", "prefix": "198.51.100.0/24", "candidate_path": list(paths)})


def sends_its_own_traffic_down_the_policy(router):
    with router.node.inside(), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as own:
        own.sendto(b"own", ("2001:db8:2::9", 9))
    return [SRH in packet for packet in router.east.receive(1)] == [True]


def test_a_deleted_rule_is_put_back_logged_once_and_counted(own_router):
    router = own_router
    router.edit(policy=STEERED)
    router.node.run("ip", "-6", "rule", "del", "pref", "32000")
    eventually(lambda: reconciliation(router)["repairs"] == "1")
    assert sends_its_own_traffic_down_the_policy(router)
    (entry,) = reconciliation(router)["object"]
    assert (entry["name"], entry["status"]) == ("the IPv6 rule at priority 32000", "repaired")
    assert router.agent.log.read_text().count("putting back the IPv6 rule") == 1


def test_flushed_routes_are_put_back(own_router):
    router = own_router
    router.edit(policy=STEERED, srv6={"local_sid": ADJACENCY})
    before = kernel_state.routes(router)
    router.node.run("ip", "-6", "route", "flush", "table", "all", "proto", str(PROTOCOL))
    eventually(lambda: kernel_state.routes(router) == before)
    assert router.forward(srv6([END_X, FAR])).dst == FAR
    assert "putting back the route for" in router.agent.log.read_text()


def test_what_sends_no_event_is_found_by_the_sweep(own_router):
    router = own_router
    before = kernel_state.of_the_agent(router)
    for name in ("local_sids", "srv6_psids"):
        table = maps.pinned(router, name)
        table.discard(table.keys()[0])
    next(maps.pin(router, "../links").iterdir()).unlink()
    eventually(lambda: kernel_state.of_the_agent(router) == before, 30)
    assert router.counts(PSID)


def test_events_that_are_lost_do_no_harm(own_router):
    router = own_router
    router.edit(policy=STEERED)
    router.agent.process.send_signal(signal.SIGSTOP)
    try:
        router.node.ip(*(f"route add blackhole 2001:db8:9:{n:x}::/64" for n in range(20_000)))
        router.node.run("ip", "-6", "rule", "del", "pref", "32000")
        sockets = router.node.run("cat", "/proc/thread-self/net/netlink").splitlines()[1:]
        assert any(int(line.split()[8]) for line in sockets)  # the column of drops
    finally:
        router.agent.process.send_signal(signal.SIGCONT)
    eventually(lambda: reconciliation(router)["repairs"] == "1")
    assert sends_its_own_traffic_down_the_policy(router)


def test_a_fight_backs_off_and_the_doctor_names_its_cure(own_router):
    router = own_router
    router.edit(policy=STEERED)
    state_dir = f"--state-dir={router.agent.instance.state_dir}"
    with router.node.inside():
        script = "for n in $(seq 1500); do ip -6 rule del pref 32000; sleep 0.02; done"
        rival = subprocess.Popen(["sh", "-c", script], stderr=subprocess.DEVNULL)
    try:
        eventually(lambda: "backing off" in router.agent.log.read_text())
        doctor, shown = psid("doctor", state_dir), psid("show", state_dir)
    finally:
        rival.kill()
        rival.wait()
    assert (doctor.returncode, "ManageForeignRoutingPolicyRules=no" in doctor.stdout) == (1, True)
    assert "Not in place: the IPv6 rule" in shown.stdout
    assert int(reconciliation(router)["repairs"]) < 20
    assert router.agent.log.read_text().count("IPv6 rule") == 2
    eventually(lambda: len(kernel_state.of_the_agent(router)["rules"]) == 2, 40)


@pytest.mark.parametrize("is_group", [False, True])
def test_the_backup_takes_over_when_a_nexthop_object_goes(own_router, is_group):
    router = own_router
    router.node.sysctl("ipv4/nexthop_compat_mode", 0)
    router.node.ip(
        "route del ::/0",
        f"nexthop add id 7 via {EAST_HOP} dev to-east",
        "nexthop add id 8 group 7",
        f"route add {NEXT} nhid {8 if is_group else 7}",
    )
    with_backup(router)
    assert active(router) == "main"
    router.node.ip("nexthop del id 7")
    eventually(lambda: active(router) == "backup")


@pytest.mark.parametrize("as_object", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_first_segment_is_reachable_while_any_leg_has_a_carrier(
    lab, own_router, order, as_object
):
    router, north = own_router, lab.host("north")
    lab.link(north, router.node)
    legs = [f"via {north.link_local} dev to-north", f"via {EAST_HOP} dev to-east"][::order]
    if as_object:
        router.node.sysctl("ipv4/nexthop_compat_mode", 0)
        router.node.ip(*(f"nexthop add id {n} {leg}" for n, leg in enumerate(legs, 1)))
        router.node.ip("nexthop add id 9 group 1/2", f"route add {NEXT} nhid 9")
    else:
        router.node.ip(f"route add {NEXT} nexthop {legs[0]} nexthop {legs[1]}")
    north.ip("link set to-r down")
    with_backup(router)
    assert active(router) == "main"
    router.east.node.ip("link set to-r down")
    eventually(lambda: active(router) == "backup")


def test_a_stale_neighbour_is_verified_when_xdp_uses_it_and_only_then(own_router):
    router, east = own_router, own_router.east.node
    router.node.sysctl("ipv6/neigh/to-east/delay_first_probe_time", 1)
    router.node.sysctl("ipv6/neigh/to-east/retrans_time_ms", 100)
    router.node.ip(
        f"neighbour replace {EAST_HOP} lladdr 02:00:00:00:77:77 dev to-east nud stale",
        "neighbour replace fe80::99 lladdr 02:00:00:00:99:99 dev to-east nud stale",
    )

    def arrives():
        router.west.send(srv6([END, FAR]))
        return east.mac(router.node) in {
            Ether(frame).dst for frame in router.east.raw() if SRH in Ether(frame)
        }

    eventually(arrives, 30)
    (unused,) = kernel_state.ip(router, "neighbour", "show", "fe80::99")
    assert unused["state"] == ["STALE"]


def test_an_interface_may_be_named_by_an_altname(own_router):
    router, long_name = own_router, "enp129s0f1np1v123"
    router.node.ip(f"link property add dev to-west altname {long_name}")
    router.node.ip("link property add dev to-east altname uplink")
    onward = ADJACENCY | {"next_hop": {"interface": "uplink", "address": EAST_HOP}}
    router.configure([{"name": long_name}], srv6={"local_sid": [*ENDPOINT["local_sid"], onward]})
    assert router.interface(long_name)["attachment"] == "xdp-native"
    assert router.counts(PSID)
    assert router.forward(srv6([END_X, FAR])).dst == FAR


def test_a_routing_daemon_reads_the_locator_s_route_as_the_worst(xdp_router):
    (route,) = kernel_state.ip(xdp_router, "-6", "route", "show", LOCATOR)
    assert route["metric"] >> 24 == 255


class Chaos:
    """Random commits, damage and restarts. Whatever is in table 77 is somebody else's."""

    def __init__(self, router, seed):
        self.router, self.random = router, random.Random(seed)
        self.owner = Owner(router.agent.instance.name)

    def commit(self):
        some = lambda *items: [each for each in items if self.random.random() < 0.7]  # noqa: E731
        self.router.backend = self.random.choice(["xdp", "kernel"])
        edge = {"name": "to-north", "role": self.random.choice(["core", "edge"])}
        self.router.configure(
            [{"name": "to-west"}, *some({"name": "to-east"}, edge)],
            srv6={"local_sid": some(*ENDPOINT["local_sid"], ADJACENCY), "psid": psids(*some(PSID))},
            policy=some(STEERED, policy("q", ["2001:db8:3::/64"], some(NEXT, FAR) or [BACKUP])),
        )

    def damage(self):
        family, choice = self.random.choice(["-4", "-6"]), self.random.choice
        slow, port = f"psid-{self.owner.name}", choice(["to-east", "to-north"])
        ours = f"proto {PROTOCOL} metric {self.owner.metric}"
        commands = [
            f"{family} rule del pref 32000",
            f"{family} rule add pref 31000 iif lo table {self.owner.steering_table}",
            f"{family} route flush table all {ours}",
            f"-6 route replace blackhole {LOCATOR} {ours}",
            f"-6 route add blackhole 2001:db8:bad::/48 {ours}",
            f"link del {slow}",
            f"link set {choice([slow, slow + '-in'])} {choice(['down', 'mtu 1500'])}",
            f"link set {port} {choice(['down', 'up', 'up'])}",
            f"address {choice(['add', 'del'])} 2001:db8:5::1/64 dev to-west",
            f"nexthop add id 5 via {WEST_HOP} dev to-west",
            f"-6 route add {NEXT} nhid 5",
            f"-6 route {choice(['add', 'del'])} unreachable {FAR}",
            "nexthop del id 5",
            "neighbour flush dev to-east nud all",
        ]
        with suppress(PsidError):  # it may not fit what is there now
            self.router.node.run("ip", *choice(commands).split())

    def restart(self):
        self.router.stop(self.random.choice([signal.SIGTERM, signal.SIGKILL]))
        self.damage()
        self.router.start()

    def foreign(self):
        routes = kernel_state.routes(self.router) + kernel_state.routes(self.router, ours=False)
        rules = [rule for rule in kernel_state.rules(self.router) if rule.get("table") == "77"]
        return [
            route for route in routes if "2001:db8:77" in route or '"metric": 77' in route
        ], rules


@pytest.mark.parametrize("seed", range(4))
def test_after_any_commits_and_damage_the_kernel_is_as_a_fresh_agent_would_make_it(
    lab, own_router, seed
):
    router, chaos = own_router, Chaos(own_router, seed)
    lab.link(lab.host("north"), router.node)
    router.west.raw = router.east.raw = lambda *_: []  # their links go down
    router.node.ip(
        f"route add blackhole {LOCATOR} proto {PROTOCOL} metric 77",
        "route add blackhole 2001:db8:77::/48",
        f"route add blackhole 2001:db8:77::/48 table {chaos.owner.steering_table}",
        "rule add pref 32001 fwmark 7 table 77",
    )
    foreign = chaos.foreign()
    for step in chaos.random.choices([chaos.commit, chaos.damage, chaos.restart], [6, 20, 1], k=60):
        step()

    def settled():
        states = reconciliation(router).get("object", [])
        with suppress(PsidError, OSError):
            return all(
                each["status"] == "repaired" for each in states
            ) and kernel_state.of_the_agent(router)

    router.edit(stamp={"profile": {"name": "unused"}})  # returns once the agent has looked
    healed = eventually(settled, 60)
    assert chaos.foreign() == foreign
    router.stop()
    node.remove(router.agent.instance.name, router.node.netns)
    assert chaos.foreign() == foreign
    router.start()
    assert healed == kernel_state.of_the_agent(router)
