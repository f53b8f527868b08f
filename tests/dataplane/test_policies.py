"""Falling back when a first hop is lost, and the node's own traffic."""

import socket

import pytest
from scapy.layers.inet import UDP

from psid_agent.lab import readings, topologies, traffic
from tests.rig.documents import path, policy, segment_list, sid
from tests.rig.packets import END, FAR, FAR_PSID, NEXT, SERVER4, SERVER6, SRH, udp4
from tests.rig.waiting import eventually

WESTERN = "2001:db8:a:1::"
IP_MTU, IPV6_MTU = 14, 24


def with_backup(router, *primary):
    paths = [
        path("primary", *primary, preference=200),
        path("backup", segment_list([FAR], name="spare")),
    ]
    router.edit(policy={"name": "p", "prefix": "198.51.100.0/24", "candidate_path": paths})


def active(router):
    return router.state("<policy/>")["policy"][0].get("active-candidate-path")


@pytest.mark.parametrize(
    "segments", [[NEXT, FAR], [END, NEXT, FAR]], ids=["direct", "behind a local SID"]
)
def test_a_policy_falls_back_while_its_first_hop_has_no_route_and_says_so(router, segments):
    with_backup(router, segment_list(segments))
    with router.notifications("active-path-changed") as moves:
        router.node.ip(f"route add unreachable {NEXT}")
        try:
            assert moves() == {
                "policy": "p",
                "active-candidate-path": "backup",
                "previous-candidate-path": "primary",
            }
            assert router.forward(udp4()).dst == FAR
            paths = {p["name"]: p for p in router.state("<policy/>")["policy"][0]["candidate-path"]}
            assert paths["primary"]["segment-list"][0]["status"] == "first-hop-unreachable"
        finally:
            router.node.ip(f"route delete unreachable {NEXT}")
        assert moves()["active-candidate-path"] == "primary"
    assert router.forward(udp4()).dst == NEXT


def test_an_invalid_list_s_share_goes_to_its_siblings(router):
    with_backup(
        router,
        segment_list(["2001:db8:c:dead::"], name="a", weight=100),
        segment_list([NEXT], name="b"),
    )
    router.west.send(*(udp4(port=n) for n in range(1, 21)))
    assert {out.dst for out in router.east.receive(20)} == {NEXT}


@pytest.mark.parametrize("first", [WESTERN, "2001:db8:c:2::"], ids=["routed", "end-x"])
def test_a_lost_carrier_and_a_flap_invalidate_and_restore_a_path(own_router, first):
    router, hop = own_router, {"interface": "to-west", "address": "fe80::1"}
    router.edit(srv6={"local_sid": sid("2001:db8:c:2::", "end-x", next_hop=hop)})
    with_backup(router, segment_list([first, FAR]))
    router.node.ip("route add unreachable 2001:db8:a::/47")  # or the default route would serve
    for node, port in ((router.west.node, "to-r"), (router.node, "to-west")):
        node.ip(f"link set {port} down")
        eventually(lambda: active(router) == "backup")
        node.ip(f"link set {port} up", f"address replace {node.link_local}/64 dev {port}")
        router.restore_network()
        router.west.open()
        eventually(lambda: active(router) == "primary")
        router.east.send(udp4())
        assert [out[SRH].addresses[0] for out in router.west.receive(1)] == [FAR]


@pytest.mark.parametrize("address", [SERVER4, SERVER6])
def test_what_the_node_itself_sends_is_steered_and_learns_the_mtu(router, address):
    router.edit(policy=policy("p", ["0.0.0.0/0", "::/0"], [NEXT, FAR], FAR_PSID))
    with traffic.open_socket(router.node, address, socket.SOCK_DGRAM) as own:
        own.connect((address, 5000))
        own.send(b"hello")
        (out,) = router.east.receive(1)
        assert (out[SRH].addresses[-1], out[SRH].payload.dst) == (FAR_PSID, address)
        inner = out[SRH].payload
        claimed = inner[UDP].chksum
        del inner[UDP].chksum
        assert inner.__class__(bytes(inner))[UDP].chksum == claimed

        option = (socket.IPPROTO_IPV6, IPV6_MTU) if ":" in address else (socket.IPPROTO_IP, IP_MTU)
        assert own.getsockopt(*option) == 2000 - 96
    assert router.sent()[FAR_PSID].packets == 1


def test_a_connected_subnet_wins_over_a_shorter_steered_prefix(router):
    router.edit(policy=policy("p", ["0.0.0.0/0"], [FAR]))
    router.east.send(udp4(src=SERVER4, dst="192.0.2.10"))
    assert [out.dst for out in router.west.receive(1)] == ["192.0.2.10"]


def test_tcp_from_the_headend_itself_crosses_the_network(lab):
    topologies.line(lab)
    agents = topologies.start_example(lab, "srv6")
    traffic.tcp(lab["headend"], lab["server"], "198.51.100.10", 500_000)
    gold = "2001:db8:c:f001::"
    assert readings.sent(agents["headend"].state())[gold].packets > 100
    eventually(
        lambda: (
            readings.sent(agents["headend"].state()) == readings.received(agents["egress"].state())
        )
    )
