"""What only the TC backend has to cope with, and external locators."""

import json
import re

import pytest

from psid_agent.lab import readings, topologies, traffic
from tests.rig.documents import document, sid
from tests.rig.packets import DT46, END, FAR, LOCATOR, NEXT, PSID, forwarded, srv6
from tests.rig.waiting import eventually

GOLD = "2001:db8:c:f001::"
EXTERNAL = {"name": "main", "prefix": LOCATOR, "external": True}


def test_changing_backend_keeps_the_counters_and_frees_the_other_hook(own_router):
    router = own_router
    for count, (backend, attachment) in enumerate([("kernel", "tc"), ("xdp", "xdp-native")] * 2, 1):
        router.edit(dataplane={"backend": backend})
        router.forward(srv6([DT46], PSID))
        assert router.counted() == {PSID: count}
        assert router.interface("to-west")["attachment"] == attachment
        assert ("xdp" in router.node.ip("link show to-west")) is (backend == "xdp")


@pytest.mark.parametrize("address", ["198.51.100.10", "2001:db8:2::10"])
def test_bulk_tcp_works_with_gso_and_gro_and_is_counted_in_wire_packets(lab, address):
    topologies.line(lab)
    agents = topologies.start_example(lab, "srv6")
    for agent in agents.values():
        agent.edit(
            document(dataplane={"backend": "kernel"}, srv6={"intermediate_processing": True})
        )
    for node in lab.nodes.values():
        # One link has no offloads, so there the buffers become real packets and GRO rebuilds them.
        for peer in node.neighbours:
            if (node.name, peer.name) != ("transit1", "transit2"):
                node.run("ethtool", "-K", node.port(peer), "tx", "on", "tso", "on", "gso", "on")

    def packets_on(name, port):
        (link,) = json.loads(lab[name].run("ip", "-json", "-stats", "link", "show", port))
        return link["stats64"]["tx"]["packets"]

    traffic.tcp(lab["client"], lab["server"], address, 20_000_000)

    def figures():
        return {readings.received(agents[name].state())[GOLD] for name in ("transit2", "egress")}

    sent = readings.sent(agents["headend"].state())[GOLD]
    assert readings.received(agents["transit1"].state())[GOLD] == sent
    (received,) = eventually(lambda: len(found := figures()) == 1 and found)
    assert 20_000_000 / 1460 < received.packets <= sent.packets
    assert received.octets / received.packets == pytest.approx(1500, rel=0.02)
    assert packets_on("headend", "to-transit1") < sent.packets / 3  # so there were GSO buffers
    nstat = lab["client"].run("nstat", "-asz", "TcpOutSegs", "TcpRetransSegs")
    assert sent.packets == pytest.approx(sum(map(int, re.findall(r"Segs +(\d+)", nstat))), rel=0.02)


def test_an_external_locator_is_left_to_linux_and_its_psids_are_counted(own_router):
    router = own_router
    router.configure(srv6={"locator": EXTERNAL, "local_sid": None})
    assert LOCATOR not in router.node.run("ip", "-6", "route", "show", "table", "all")
    for segments, at, count in (([NEXT, DT46], 1, 1), ([END, FAR], 0, 1), ([END, DT46], 0, 2)):
        packet = srv6(segments, PSID, at=at)
        assert bytes(router.forward(packet)) == forwarded(packet)  # this kernel merely routes it
        assert router.counted() == {PSID: count}


def test_an_external_locator_knows_the_egress_from_its_described_csids(router):
    described = [
        sid("2001:db8:c::", "end", locator="main", flavor="next-csid"),
        sid(DT46, "end-dt6", locator="main", flavor="next-csid"),
    ]
    router.configure(srv6={"locator": EXTERNAL, "local_sid": described})
    router.forward(srv6(["2001:db8:c:d:e000::"], PSID))
    assert router.counted() == {}
    router.forward(srv6([DT46], PSID))
    assert router.counted() == {PSID: 1}


def test_linux_is_not_given_the_chance_to_make_the_psid_the_destination(router):
    router.configure(srv6={"locator": EXTERNAL, "local_sid": None})
    assert router.swallows(srv6([END, FAR], PSID, left=3))
    assert router.drops() == {"malformed": 1}
