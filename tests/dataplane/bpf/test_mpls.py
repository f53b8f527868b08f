"""SR-MPLS on XDP. The kernel backend's turn is in tests/guest, under a kernel that has MPLS."""

import socket

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP
from scapy.layers.l2 import Dot1Q
from scapy.packet import Raw

from psid_agent.dataplane.kernel import mpls as linux_mpls
from psid_agent.lab import readings, topologies, traffic
from tests.rig import tshark
from tests.rig.captures import captured
from tests.rig.documents import path, policy, psids, segment_list
from tests.rig.packets import ELI, GAL, SERVER4, forwarded, stack, udp4, udp6
from tests.rig.rpc_errors import refused
from tests.rig.waiting import eventually

OWN, SWAPPED, PHP, SERVICE, BOUND = 16003, 16004, 16005, 24000, 24001
PSID, OTHER, LEARNED, FAR_PSID = 15001, 15002, 20001, 15900
EAST = {"interface": "to-east", "address": "fe80::3"}
STEERED = ["198.51.100.0/24", "2001:db8:2::/64"]

LSR = {
    "local_label": [
        {"label": OWN, "action": "pop"},
        {"label": SERVICE, "action": "pop"},
        {"label": SWAPPED, "action": "swap", "out_label": 17004, "next_hop": EAST},
        {"label": 16006, "action": "swap", "out_label": 0, "next_hop": EAST},
        {"label": PHP, "action": "pop", "next_hop": EAST},
    ],
    "psid": [*psids(PSID, OTHER), *psids(LEARNED, pool="srgb", learned=True)],
}
OAM = Raw(bytes.fromhex("10000007") + bytes(24))

# What goes in; what comes out; the PSIDs that count it.
FORWARDED = {
    "swap": (stack(SWAPPED, FAR_PSID, cos=5), stack((17004, 63), FAR_PSID, cos=5), []),
    "swap to explicit null": (stack(16006, FAR_PSID), stack((0, 63), FAR_PSID), []),
    "PHP leaves the PSID": (stack(PHP, FAR_PSID), stack((FAR_PSID, 63)), []),
    "PHP to IP": (stack(PHP), udp4(), []),
    "pop, then swap": (stack(OWN, SWAPPED, ttl=2), stack((17004, 1)), []),
    "the egress": (stack(OWN, PSID), forwarded(udp4()), [PSID]),
    "the egress after PHP": (stack(PSID, inner=udp6()), forwarded(udp6()), [PSID]),
    "the egress after explicit null": (stack(0, PSID, 2, inner=udp6()), forwarded(udp6()), [PSID]),
    "a PSID with any TTL but 0": (stack((OWN, 64), (PSID, 1)), forwarded(udp4()), [PSID]),
    "a service label": (stack(PSID, SERVICE), forwarded(udp4()), [PSID]),
    "entropy before": (stack(OWN, ELI, (OTHER, 0), PSID), forwarded(udp4()), [PSID]),
    "entropy after": (stack(PSID, ELI, (OTHER, 0)), forwarded(udp4()), [PSID]),
    "two PSIDs": (stack(PSID, OTHER), forwarded(udp4()), [PSID, OTHER]),
    "a sub-path's end": (stack(PSID, SWAPPED, FAR_PSID), stack((17004, 63), FAR_PSID), [PSID]),
    "priority-tagged": (Dot1Q(vlan=0) / stack(SWAPPED, PSID), stack((17004, 63), PSID), []),
}
DROPPED = {
    "a stack with no bottom": (MPLS(label=SWAPPED, s=0), "malformed"),
    "an indicator with no entropy": (stack(OWN, ELI), "malformed"),
    "a truncated IP packet": (stack(OWN, inner=udp4(len=900)), "malformed"),
    "a GAL that is not at the bottom": (stack(GAL, OWN), "malformed"),
    "TTL 1 in transit": (stack(SWAPPED, ttl=1), "hop-limit-exceeded"),
    "TTL 0": (stack(OWN, ttl=0), "hop-limit-exceeded"),
    "a PSID with TTL 0": (stack(OWN, (PSID, 0)), "hop-limit-exceeded"),
    "an unknown label": (stack(99), "unknown-label"),
    "implicit null on the wire": (stack(3), "unknown-label"),
    "another node's PSID on top": (stack(LEARNED), "unknown-label"),
    "a payload that is not IP": (stack(OWN, inner=OAM), "unsupported-payload"),
}


@pytest.fixture
def lsr(xdp_router):
    xdp_router.configure(mpls=LSR)
    return xdp_router


def mpls_drops(router):
    return readings.drops({"mpls": router.state()["mpls"]})


@pytest.mark.parametrize(("packet", "expected", "counted"), FORWARDED.values(), ids=FORWARDED)
def test_forwards(lsr, packet, expected, counted):
    assert bytes(lsr.forward(packet)) == bytes(expected)
    assert (lsr.counted(), lsr.drops()) == (dict.fromkeys(counted, 1), {})


@pytest.mark.parametrize(("packet", "reason"), DROPPED.values(), ids=DROPPED)
def test_drops_and_counts(lsr, packet, reason):
    assert lsr.swallows(packet)
    assert (mpls_drops(lsr), lsr.counted()) == ({reason: 1}, {})


def test_octets_are_what_follows_the_psid_without_ethernet_s_padding(lsr):
    lsr.forward(stack(OWN, PSID, SERVICE, inner=udp4(size=0)))
    lsr.forward(lsr.west.frame(stack(PSID, SERVICE, inner=udp4(size=0))) + bytes(10))
    assert readings.received(lsr.state())[PSID] == (2, 2 * (4 + 28))


def test_oam_beneath_the_psid_goes_to_the_host_and_no_further(lsr):
    with (
        lsr.node.inside(),
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x8847)) as host,
    ):
        host.settimeout(3)
        assert lsr.swallows(stack(OWN, PSID, (GAL, 1), inner=OAM))
        assert host.recv(100) == bytes(stack((GAL, 1), inner=OAM))
    assert (lsr.counted(), lsr.drops()) == ({PSID: 1}, {})


def test_transit_counts_a_learned_psid_only_with_intermediate_processing(lsr):
    lsr.forward(stack(SWAPPED, LEARNED))
    lsr.edit(mpls={"intermediate_processing": True})
    for labels in ((SWAPPED, 16009, LEARNED), (PHP, LEARNED), (SWAPPED, PSID, ELI, LEARNED)):
        lsr.forward(stack(*labels))
    assert readings.received(lsr.state())[LEARNED] == (2, 2 * len(udp4()))
    assert lsr.counted() == {LEARNED: 2}


def test_a_service_label_may_choose_a_table(lsr):
    lsr.edit(mpls={"local_label": {"label": SERVICE, "table": 1000}})
    assert lsr.swallows(stack(PSID, SERVICE))
    assert mpls_drops(lsr) == {"no-route": 1}


@pytest.mark.parametrize("inner", [udp4(tos=0xA0), udp6(tc=0xA0)], ids=["ipv4", "ipv6"])
def test_the_psid_follows_the_last_label_with_its_ttl_and_the_s_bit(lsr, inner):
    lsr.edit(policy=policy("p", STEERED, [SWAPPED, 16009], FAR_PSID))
    lsr.west.send(inner)
    (frame,) = lsr.east.raw(1)
    assert frame[14:] == bytes(
        stack(17004, 16009, FAR_PSID, ttl=255, cos=5, inner=Raw(forwarded(inner)))
    )
    expected = {
        "mpls.label": ["17004", "16009", str(FAR_PSID)],
        "mpls.bottom": ["0", "0", "1"],
        "mpls.ttl": ["255"] * 3,
        "udp.dstport": ["5000"],
    }
    assert tshark.fields(frame, *expected) == expected
    assert lsr.sent() == {FAR_PSID: (1, len(inner))}


def test_entropy_and_service_labels_follow_the_psid(lsr):
    services = [{"index": 2, "label": 31}, {"index": 1, "label": 30}]
    lsr.edit(
        policy=policy("p", STEERED, [PHP], FAR_PSID, entropy_label=True, service_label=services)
    )
    lsr.west.send(udp4(port=1), udp4(port=1), udp4(port=2))
    frames = lsr.east.raw(3)
    entropy = [MPLS(frame[22:]).label for frame in frames]
    assert entropy[0] == entropy[1] != entropy[2]
    expected = stack(
        FAR_PSID, ELI, (entropy[0], 0), 30, 31, ttl=255, inner=Raw(forwarded(udp4(port=1)))
    )
    assert frames[0][14:] == bytes(expected)
    assert lsr.sent() == {FAR_PSID: (3, 3 * (16 + len(udp4())))}


def test_a_list_past_the_maximum_sid_depth_is_refused(lsr):
    with refused("operation-failed") as error:
        lsr.edit(
            mpls={"maximum_sid_depth": 4},
            policy=policy("p", [], [SWAPPED, OWN], FAR_PSID, entropy_label=True),
        )
    assert "more labels than maximum-sid-depth" in error.value.message


def test_an_oversized_packet_gets_its_icmp_error(lsr):
    lsr.edit(policy=policy("p", STEERED, [PHP, 16009], FAR_PSID))
    assert len(lsr.forward(udp4(size=1964, flags="DF"))) == 2000
    lsr.west.send(udp4(size=1965, flags="DF"), udp6(size=1945))
    errors = lsr.west.receive(2)
    assert [errors[0][ICMP].nexthopmtu, errors[1].mtu] == [1992, 1992]
    assert mpls_drops(lsr) == {"too-big": 2}


def test_a_binding_label_is_replaced_by_its_sub_path(lsr):
    lsr.edit(policy={**policy("sub", [], [SWAPPED], FAR_PSID), "binding_sid": BOUND})
    out = lsr.forward(stack(PSID, BOUND, 15800))
    assert bytes(out) == bytes(stack((17004, 63), (FAR_PSID, 63), 15800))
    assert lsr.sent() == {FAR_PSID: (1, 4 + len(udp4()))}


def test_the_node_s_own_traffic_and_a_fallback_path(lsr):
    paths = [
        path("a", segment_list([99]), preference=200),
        path("b", segment_list([PHP], FAR_PSID)),
    ]
    lsr.edit(policy={"name": "p", "prefix": STEERED, "candidate_path": paths})
    with traffic.open_socket(lsr.node, SERVER4, socket.SOCK_DGRAM) as own:
        own.sendto(b"hello", (SERVER4, 5000))
    (out,) = lsr.east.receive(1)
    assert (out.label, out[IP].dst) == (FAR_PSID, SERVER4)


def test_no_label_crosses_an_edge(lsr):
    lsr.edit(dataplane={"interface": {"name": "to-east", "role": "edge"}})
    assert lsr.swallows(stack(SWAPPED, FAR_PSID))
    lsr.east.send(stack(PSID))
    assert (mpls_drops(lsr), lsr.counted()) == ({"edge-egress": 1, "edge-ingress": 1}, {})


def test_an_ipv4_next_hop_is_resolved_and_again_after_a_flush(own_router):
    router = own_router
    router.node.ip("address add 10.9.0.1/24 dev to-east")
    router.east.node.ip("address add 10.9.0.2/24 dev to-r")
    hop = {"interface": "to-east", "address": "10.9.0.2"}
    router.edit(mpls={"local_label": {"label": PHP, "action": "pop", "next_hop": hop}})
    for _ in range(2):
        eventually(lambda: not router.swallows(stack(PHP, FAR_PSID)))
        router.node.ip("neighbour flush dev to-east")


def test_a_public_capture_is_switched_and_moves_no_psid_counter(lsr):
    labelled = [frame for frame in captured("zeek-*.pcap") if MPLS in frame]
    swaps = {frame[MPLS].label for frame in labelled}
    entries = [{"label": n, "action": "swap", "out_label": n, "next_hop": EAST} for n in swaps]
    lsr.edit(mpls={"local_label": entries, "intermediate_processing": True})
    for frame in labelled:
        original = bytes(frame[MPLS])  # without its tag, since this router has no such VLAN
        lsr.west.send(lsr.west.frame(IP())[:12] + b"\x88\x47" + original)
        assert lsr.east.raw(1)[0][14:] == original[:3] + bytes([original[3] - 1]) + original[4:]
    assert (len(labelled) > 0, lsr.counted()) == (True, {})


def test_the_kernel_backend_is_refused_on_a_kernel_without_mpls(lsr):
    if linux_mpls.is_available():
        pytest.skip("this kernel has MPLS")
    with refused("invalid-value") as error:
        lsr.edit(dataplane={"backend": "kernel"})
    assert "this kernel has none" in error.value.message


def test_nested_sub_paths_and_the_path_around_them_all_agree(lab):
    topologies.line(lab)
    agents = topologies.start_example(lab, "mpls-nested")
    assert traffic.udp(lab["client"], lab["server"], "2001:db8:2::10", 100) == 100

    sent, received = {}, {}
    for agent in agents.values():
        sent |= readings.sent(agent.state())
        received |= readings.received(agent.state())
    assert sent == received
    assert {psid: each.packets for psid, each in sent.items()} == dict.fromkeys(
        (15200, 15300, 15401, 15400), 100
    )
