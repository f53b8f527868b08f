"""examples/frr/isis: FRR's IS-IS is all that routes the locators."""

import pytest

from psid_agent.lab import readings, topologies, traffic
from tests.rig import frr, l3vpn
from tests.rig.waiting import eventually

NORTH, SOUTH = "2001:db8:c:ff01::", "2001:db8:c:ff02::"


@pytest.fixture
def agents(lab):
    frr.install()
    l3vpn.core(lab)
    lab.attach(lab.host("client"), lab["headend"], topologies.CLIENT_SUBNETS, [10])
    lab.attach(lab.host("server"), lab["egress"], topologies.SERVER_SUBNETS, [10])
    routers = l3vpn.routers(lab, with_bgp=False)
    try:
        frr.start_all(routers.values())
        yield topologies.start_example(lab, "frr/isis")
    finally:
        for router in routers.values():
            router.remove()


def test_traffic_and_counts_follow_isis_around_a_cut_link(lab, agents):
    def converge(active, **ways):
        """Each of `ways` is a node, and its neighbour towards each locator."""
        for name, towards in ways.items():
            for target, neighbour in towards.items():
                show = "ip", "-6", "route", "show", lab[target].locator, "proto", "isis"
                eventually(lambda: f"to-{neighbour}" in lab[name].run(*show), frr.SECONDS)  # noqa: B023

        def policy():
            return agents["headend"].state("<policy/>")["policy"][0]

        eventually(lambda: policy().get("active-candidate-path") == active, frr.SECONDS)

    def counts_after_sending():
        assert traffic.udp(lab["client"], lab["server"], "198.51.100.10", 20) == 20
        sent = readings.sent(agents["headend"].state("<policy/>"))
        assert sent == readings.received(agents["egress"].state("<srv6/>"))
        return sent[NORTH].packets, sent[SOUTH].packets

    converge("north", headend={"north": "north"}, north={"egress": "egress"})
    assert counts_after_sending() == (20, 0)

    lab["north"].ip("link set to-egress down")  # its SID is still there, with a longer way on
    around = {"egress": "south"}
    converge("north", north={"egress": "headend"}, headend=around, south={"egress": "egress"})
    assert counts_after_sending() == (40, 0)

    lab["north"].ip("link set to-headend down")
    converge("south", headend={"south": "south"})
    assert counts_after_sending() == (40, 20)
    for agent in agents.values():
        assert agent.state("<dataplane/>")["dataplane"]["reconciliation"] == {"repairs": "0"}
