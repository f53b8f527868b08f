"""examples/frr: the agents join a working L3VPN of FRR's, and leave it again. The tests run in order."""

import re
import signal
import subprocess

import pytest

from psid_agent.client.views import VIEWS
from psid_agent.lab import agents, readings, traffic
from psid_agent.lab.flow import Flow
from psid_agent.model import NAMESPACE
from tests.rig import frr, guest, l3vpn
from tests.rig.documents import document, psids
from tests.rig.guest_network import Network
from tests.rig.waiting import eventually

GOLD, OTHER = "2001:db8:c:ff01::", "2001:db8:c:ff02::"
SERVERS = "198.51.100.10", "2001:db8:2::10"
SUBNETS = "198.51.100.0/24", "2001:db8:2::/64"
CLIENTS = "192.0.2.10", "2001:db8:1::10"


class Vpn(Network):
    def __init__(self, booted):
        self.guest, self.agents = booted, {}
        self.lab, self.frr = booted(l3vpn.start)
        self.headend, self.egress = self.lab["headend"], self.lab["egress"]

    def edit(self, name, xml):
        self._call(
            name, f"<edit-config><target><running/></target><config>{xml}</config></edit-config>"
        )

    def clean_up(self, name):
        self.agents[name].stop()
        state_dir = self.guest(str, self.agents[name].instance.state_dir)
        self.guest(subprocess.check_output, [*agents.PSID, "cleanup", "--state-dir", state_dir])

    def await_linux(self):
        """Until each end has both of each tenant's routes, and the core a way to each end."""

        def is_up():
            show = "for t in 10 20; do ip route show table $t; ip -6 route show table $t; done"
            tables = (self.lab[name].run("sh", "-c", show) for name in l3vpn.ENDS)
            core = (
                self.lab[name].run("ip", "-6", "route") for name in (*l3vpn.ENDS, *l3vpn.MIDDLES)
            )
            return all(each.count("encap seg6 ") >= 4 for each in tables) and all(
                each.count("::/48 ") == 3 and "action End " in each for each in core
            )

        eventually(is_up, frr.SECONDS)

    def learned(self, tenant):
        state = self.state("headend", f"<tenant><name>{tenant}</name></tenant>")
        return {each["prefix"]: each for each in state["tenant"][0].get("learned-route", [])}

    def await_learned(self, tenant, *prefixes, **leaves):
        def is_so():
            found = self.learned(tenant)
            return all(found.get(p, {}).get(n) == v for p in prefixes for n, v in leaves.items())

        eventually(is_so, frr.SECONDS)

    def sids(self):
        found = self.state("egress", "<srv6><learned-sid/><locator/></srv6>")["srv6"]
        return {each.pop("prefix"): each for each in found.get("learned-sid", [])}

    def sent(self):
        return readings.sent(self.state("headend", "<policy/>"))

    def received(self):
        return readings.received(self.state("egress", "<srv6><psid/></srv6>"))

    def delivers(self, tenant, addresses=SERVERS, sites="12"):
        hosts = [self.lab[tenant + site] for site in sites]
        return all(self.guest(traffic.udp, *hosts, each, 5) == 5 for each in addresses)

    def carried_by(self, tenant, addresses=SERVERS):
        """The PSIDs that count what is sent, all of which must arrive and be counted at both ends."""
        before = self.sent()
        assert self.delivers(tenant, addresses)
        after = self.sent()
        assert after == self.received()
        counts = {psid: each.packets - before[psid].packets for psid, each in after.items()}
        assert set(counts.values()) <= {0, 5 * len(addresses)}
        return {psid for psid, count in counts.items() if count}

    def works(self):
        both_ways = (SERVERS, "12"), (CLIENTS, "21")
        return all(self.delivers(tenant, *way) for tenant in l3vpn.TABLES for way in both_ways)


@pytest.fixture(scope="module")
def vpn(tmp_path_factory):
    frr.install()
    with guest.booted(tmp_path_factory.mktemp("frr")) as booted:
        network = Vpn(booted)
        network.await_linux()
        yield network
        for agent in network.agents.values():
            assert "Traceback" not in agent.log.read_text()


def test_the_vpn_works_with_frr_alone(vpn):
    assert vpn.works()


def test_the_agents_take_the_traffic_over_and_lose_none(vpn):
    flows = [
        vpn.guest(Flow, vpn.lab[f"{tenant}1"], vpn.lab[f"{tenant}2"], server, 10)
        for tenant, server in zip(l3vpn.TABLES, SERVERS, strict=True)
    ]
    for flow in flows:
        vpn.guest(Flow.__enter__, flow)
    for name in l3vpn.ENDS:
        sockets = vpn.guest(str, vpn.frr[name].sockets)
        vpn.agents[name] = vpn.lab.agent(vpn.lab[name], f"--frr-dir={sockets}")
    vpn.guest(agents.start_all, list(vpn.agents.values()))
    for name in ("egress", "headend"):
        vpn.edit(name, (l3vpn.EXAMPLE / f"vpn/{name}.xml").read_text())
    for flow in flows:
        flow.go_on(10)
        vpn.guest(Flow.__exit__, flow)
        assert (flow.lost, flow.duplicated) == (0, 0)
    sent = vpn.sent()
    assert sent == vpn.received()
    assert all(
        10 <= each.packets < flow.sent for each, flow in zip(sent.values(), flows, strict=True)
    )


def test_each_route_takes_the_policy_of_its_color_or_else_one_with_none(vpn):
    def through_south():
        return int(vpn.lab["south"].run("grep", "OutForwDatagrams", "/proc/net/snmp6").split()[1])

    before = through_south()
    assert vpn.carried_by("red") == {GOLD}
    assert vpn.carried_by("blue") == {OTHER}
    assert through_south() - before == 10
    assert vpn.works()
    route = vpn.learned("red")[SUBNETS[0]]
    assert (route["color"], route["policy"], route["status"]) == (100, "gold", "steered")
    sid = vpn.sids()[f"{route['service-sid']}/128"]
    assert (sid["behavior"], sid["table"], sid["locator"]) == ("end-dt46", 10, "main")


def test_show_has_what_was_learned(vpn, capsys):
    state = vpn.state("headend")
    for subject in ("tenants", "sids", "policies"):
        VIEWS[subject].show(state)
    shown = capsys.readouterr().out
    assert re.search(r"198.51.100.0/24 +2001:db8:c:\w+:: +100 +gold +steered", shown), shown
    assert re.search(r"2001:db8:a:\w+:: +end-dt46 +20 +learned", shown), shown


def test_a_new_prefix_and_its_withdrawal_are_followed(vpn):
    vpn.lab["red2"].ip("address add 203.0.113.10/24 dev to-egress")
    vpn.egress.ip("address add 203.0.113.1/24 dev to-red2")
    vpn.await_learned("red", "203.0.113.0/24", policy="gold")
    assert vpn.carried_by("red", ["203.0.113.10"]) == {GOLD}

    vpn.egress.ip("address del 203.0.113.1/24 dev to-red2")
    vpn.await_learned("red", "203.0.113.0/24", prefix=None)
    before = vpn.sent()
    vpn.lab["red1"].run("bash", "-c", "echo > /dev/udp/203.0.113.10/9")
    assert vpn.sent() == before


def test_a_changed_color_moves_the_route(vpn):
    for color, policy, psid in ((200, "other", OTHER), (100, "gold", GOLD)):
        vpn.frr["egress"].run(
            *("configure", "bgp route-map delay-timer 1", "route-map gold permit 10"),
            f"set extcommunity color 00:{color}",
        )
        vpn.await_learned("red", *SUBNETS, color=color, policy=policy)
        assert vpn.carried_by("red") == {psid}


def test_with_no_valid_policy_linux_carries_the_route_as_before(vpn):
    def refuse(verb, node):
        vpn.headend.ip(f"route {verb} unreachable 2001:db8:{node}::/64")

    refuse("add", "b2")
    vpn.await_learned("red", *SUBNETS, policy="other")
    assert vpn.carried_by("red") == {OTHER}
    refuse("add", "b1")
    vpn.await_learned("red", *SUBNETS, policy=None, status="policy-down")
    assert vpn.carried_by("red") == set()
    for node in ("b1", "b2"):
        refuse("del", node)
    vpn.await_learned("red", *SUBNETS, policy="gold")


def test_routes_by_hand_are_learned_with_groups_and_a_longer_plain_one_wins(vpn):
    sid = vpn.learned("blue")[SUBNETS[0]]["service-sid"]
    way = "via fe80::2 dev to-north"

    def over(*segments):
        return f"encap seg6 mode encap segs {','.join(segments)}"

    hosts = [f"{server}/{32 if '.' in server else 128}" for server in SERVERS]
    vpn.headend.ip(
        f"nexthop add id 9001 {over('2001:db8:9::1')} {way}",
        f"nexthop add id 9002 {over('2001:db8:b1::', sid)} {way}",
        "nexthop add id 9003 group 9001/9002",
        f"route add {hosts[0]} nhid 9003 table 20",
        f"route add {hosts[1]} table 20 nexthop {over('2001:db8:9::1')} {way} "
        f"nexthop {over(sid)} via fe80::3 dev to-south",
    )
    vpn.await_learned("blue", *hosts, policy="other", **{"service-sid": sid})
    assert vpn.carried_by("blue") == {OTHER}
    vpn.headend.ip("nexthop del id 9002", f"route del {hosts[1]} via fe80::3 dev to-south table 20")
    vpn.await_learned("blue", *hosts, status="no-policy")
    vpn.headend.ip("nexthop del id 9001", f"route del {hosts[1]} table 20")
    vpn.await_learned("blue", *hosts, prefix=None)

    vpn.headend.ip(
        "route add blackhole 198.51.100.128/25 table 20",
        f"route add 10.0.0.0/8 {over(sid)} dev to-north table 20",
    )
    vpn.await_learned("blue", "10.0.0.0/8", policy="other")
    before = vpn.sent()
    vpn.lab["blue1"].run("bash", "-c", "echo > /dev/udp/198.51.100.200/9")
    assert vpn.sent() == before
    assert vpn.carried_by("blue") == {OTHER}


def test_flavors_are_learned_and_allocation_keeps_clear_of_the_sids(vpn):
    flavors = "flavors next-csid lblen 32 nflen 32"
    vpn.egress.ip(f"route add 2001:db8:c:ffff::/64 encap seg6local action End {flavors} dev sr0")
    found = eventually(lambda: vpn.sids().get("2001:db8:c:ffff::/64"), frr.SECONDS)
    assert (found["behavior"], found["flavor"]) == ("end", ["next-csid"])
    request = f'<allocate-psid xmlns="{NAMESPACE}"><locator>main</locator></allocate-psid>'
    assert vpn._call("egress", request).findtext("{*}psid") == "2001:db8:c:fffe::"
    vpn.edit("egress", document(srv6={"psid": psids("2001:db8:c:fffe::", operation="delete")}))
    vpn.egress.ip("route del 2001:db8:c:ffff::/64")
    eventually(lambda: "2001:db8:c:ffff::/64" not in vpn.sids(), frr.SECONDS)


def test_a_sid_that_is_also_a_psid_is_reported_and_still_forwards(vpn):
    sid = vpn.learned("red")[SUBNETS[0]]["service-sid"]
    vpn.edit("egress", document(srv6={"psid": psids(sid)}))
    assert [prefix for prefix, each in vpn.sids().items() if each["clashes-with-psid"]] == [
        f"{sid}/128"
    ]
    assert vpn.delivers("red")
    eventually(
        lambda: f"{sid}/128 is also a PSID" in vpn.agents["egress"].log.read_text(), frr.SECONDS
    )
    vpn.edit("egress", document(srv6={"psid": psids(sid, operation="delete")}))


def test_a_killed_agent_loses_no_packet_and_catches_up_with_the_routes(vpn):
    sid, route = vpn.learned("blue")[SUBNETS[0]]["service-sid"], "{} dev to-north table 20"
    before = vpn.sent()[GOLD].packets
    flow = vpn.guest(Flow, vpn.lab["red1"], vpn.lab["red2"], SERVERS[0], 10)
    vpn.guest(Flow.__enter__, flow)
    vpn.agents["headend"].stop(signal.SIGKILL)
    vpn.headend.ip(
        "route del " + route.format("10.0.0.0/8"),
        "route add " + route.format(f"172.16.0.0/12 encap seg6 mode encap segs {sid}"),
    )
    vpn.guest(agents.start_all, [vpn.agents["headend"]])
    vpn.await_learned("blue", "172.16.0.0/12", policy="other")
    assert "10.0.0.0/8" not in vpn.learned("blue")
    flow.go_on(10)
    vpn.guest(Flow.__exit__, flow)
    assert (flow.lost, flow.duplicated) == (0, 0)
    assert vpn.sent()[GOLD].packets - before == flow.sent


def test_a_restart_of_frr_is_followed(vpn):
    def learning():
        return vpn.state("headend", "<dataplane><learning/></dataplane>")["dataplane"]["learning"]

    vpn.frr["headend"].stop()
    vpn.await_learned("red", *SUBNETS, prefix=None)
    eventually(lambda: "bgpd.vty" in learning().get("color-error", ""), frr.SECONDS)
    vpn.frr["egress"].run("configure", "route-map gold permit 10", "set extcommunity color 00:300")
    vpn.guest(frr.start_all, [vpn.frr["headend"]])
    vpn.await_linux()
    vpn.await_learned("red", *SUBNETS, color=300, policy="other")
    assert "color-error" not in learning()
    assert vpn.carried_by("red") == vpn.carried_by("blue") == {OTHER}


def test_an_end_that_is_plain_frr_still_gets_its_traffic(vpn):
    vpn.clean_up("egress")
    before = vpn.sent()
    assert vpn.works()
    assert vpn.sent()[OTHER].packets - before[OTHER].packets == 20


def test_after_cleanup_the_vpn_works_as_at_first(vpn):
    vpn.clean_up("headend")
    for name, agent in vpn.agents.items():
        left = vpn.lab[name].run("sh", "-c", "ip link; ip -6 rule; ip -6 route show table all")
        assert not any(word in left for word in ("xdp", agent.instance.name, "proto 213")), left
    assert vpn.works()
