"""Attachment, routes and neighbours."""

import json

import pytest
from ncclient.operations import RPCError

from psid_agent.dataplane.ebpf import compiler, libbpf
from psid_agent.dataplane.kernel.routes import PROTOCOL
from tests.rig.documents import policy
from tests.rig.packets import DT46, END, FAR, LOCATOR, PSID, srv6, udp4, udp6
from tests.rig.router import Wire
from tests.rig.waiting import eventually


def xdp_program(router, name):
    (link,) = json.loads(router.node.run("ip", "-json", "link", "show", name))
    return link.get("xdp", {}).get("prog", {}).get("id")


def our_routes(router):
    listed = router.node.run("ip", "-6", "route", "show", "table", "all", "proto", str(PROTOCOL))
    return {tuple(line.split()[:2]) for line in listed.splitlines()}


def test_an_interface_is_attached_when_it_appears_and_again_when_it_is_made_anew(lab, own_router):
    router, north = own_router, lab.host("north")
    router.edit(dataplane={"interface": {"name": "to-north"}})
    for count in (1, 2):
        eventually(lambda: router.interface("to-north")["attachment"] == "absent")
        lab.link(north, router.node)
        eventually(lambda: router.interface("to-north").get("transmit") == "direct")
        assert router.interface("to-north")["attachment"] == "xdp-native"

        Wire(north, router.node).send(srv6([DT46], PSID))
        assert len(router.east.receive(1)) == 1
        assert router.counted() == {PSID: count}
        router.node.ip("link delete to-north")


def test_a_driver_without_xdp_gets_generic_mode(xdp_router):
    with xdp_router.changed("ip link add ifb0 up type ifb", "ip link del ifb0"):
        xdp_router.edit(dataplane={"interface": {"name": "ifb0"}})
        assert xdp_router.interface("ifb0")["attachment"] == "xdp-generic"


def test_a_bridge_is_served_by_tc(own_router):
    router = own_router
    router.edit(dataplane={"interface": {"name": "to-west", "operation": "delete"}})
    mac = router.node.mac(router.west.node)
    router.node.ip(f"link add br0 address {mac} up type bridge", "link set to-west master br0")
    router.edit(dataplane={"interface": {"name": "br0"}})

    assert router.interface("br0")["attachment"] == "tc"
    eventually(lambda: not router.swallows(srv6([DT46], PSID)))
    assert PSID in router.counted()


def test_an_interface_that_is_taken_out_is_detached(own_router):
    assert xdp_program(own_router, "to-west")
    own_router.edit(dataplane={"interface": {"name": "to-west", "operation": "delete"}})
    assert xdp_program(own_router, "to-west") is None


def test_another_program_on_the_hook_is_never_replaced(own_router):
    router = own_router
    router.node.ip("link add spare type veth peer spare-peer")
    foreign = libbpf.load(compiler.object_file("xdp"), {}, {}).programs["psid_handover"]
    (link,) = json.loads(router.node.run("ip", "-json", "link", "show", "spare"))
    with router.node.inside():
        held = libbpf.Link.create(foreign, link["ifindex"], 37, 0)
    before = xdp_program(router, "spare")

    with pytest.raises(RPCError, match="spare already runs another XDP program") as refusal:
        router.edit(dataplane={"interface": {"name": "spare"}}, srv6={"p_flag_processing": False})

    assert refusal.value.path.endswith("/ps:interface[ps:name='spare']")
    assert xdp_program(router, "spare") == before
    router.forward(srv6([DT46], PSID))
    assert router.counted() == {PSID: 1}  # the rest of the commit was undone
    held.detach()


def test_an_interface_that_is_not_ethernet_is_refused(router):
    with pytest.raises(RPCError, match="lo is not an Ethernet interface"):
        router.edit(dataplane={"interface": {"name": "lo"}})


def test_a_veth_whose_peer_takes_no_xdp_frames_still_gets_its_packets(own_router):
    router = own_router
    router.east.node.run("ethtool", "-K", "to-r", "gro", "off")
    eventually(lambda: router.interface("to-east")["transmit"] == "slow-path")
    assert router.forward(srv6([END, FAR])).hlim == 63


def test_a_missing_neighbour_is_resolved_and_no_packet_is_lost(own_router):
    router = own_router
    router.edit(policy=policy("p", ["198.51.100.0/24"], [FAR]))
    for packet in (srv6([END, FAR]), srv6([DT46], inner=udp6()), udp4()):
        router.node.ip("neighbour flush dev to-east nud all")
        assert router.forward(packet).hlim in (63, 64)
    assert router.sent()["list"].packets == 1


def test_the_agent_removes_its_own_routes_and_no_others(own_router):
    router = own_router
    assert {("unreachable", LOCATOR), ("local", END)} <= our_routes(router)
    router.node.ip(f"route add blackhole {LOCATOR} proto {PROTOCOL} metric 5")

    router.configure(srv6={"locator": None, "local_sid": None})

    assert our_routes(router) == {("blackhole", LOCATOR)}
