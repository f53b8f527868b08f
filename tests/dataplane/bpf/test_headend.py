"""Steering and H.Encaps."""

from collections import Counter

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import IPv6

from psid_agent.model import limits
from tests.rig import tshark
from tests.rig.documents import path, policy, segment_list
from tests.rig.packets import (
    CLIENT4,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    SOURCE,
    SRH,
    flags_of,
    forwarded,
    udp4,
    udp6,
)  # fmt: skip

PREFIXES = ["198.51.100.0/24", "2001:db8:2::/64"]
SECOND = "2001:db8:d:2::"


@pytest.fixture
def headend(router):
    router.edit(policy=policy("p", PREFIXES, [NEXT, SECOND, FAR], FAR_PSID))
    return router


@pytest.mark.parametrize(("inner", "next_header"), [(udp4(tos=0xB9), 4), (udp6(tc=0xB9), 41)])
def test_the_psid_is_the_last_entry_and_the_flag_is_set(headend, inner, next_header):
    out = headend.forward(inner)

    assert (out.src, out.dst, out.hlim, out.tc) == (SOURCE, NEXT, 64, 0xB9)
    assert out.plen == len(out) - 40
    header = out[SRH]
    assert header.addresses == [FAR, SECOND, NEXT, FAR_PSID]
    assert (header.segleft, header.lastentry, header.nh, flags_of(out)) == (2, 3, next_header, 0x01)
    assert bytes(header.payload) == forwarded(inner)
    assert headend.sent() == {FAR_PSID: (1, len(inner))}


def test_tshark_reads_the_packet_as_the_draft_draws_it(headend):
    headend.west.send(udp4())
    (frame,) = headend.east.raw(1)
    expected = {
        "ipv6.routing.type": ["4"],
        "ipv6.routing.segleft": ["2"],
        "ipv6.routing.srh.last_entry": ["3"],
        "ipv6.routing.srh.flags": ["0x01"],
        "ipv6.routing.srh.addr": [FAR, SECOND, NEXT, FAR_PSID],
        "udp.dstport": ["5000"],
        "_ws.expert.message": [],
    }
    assert tshark.fields(frame, *expected) == expected


def test_the_headend_sets_the_configured_bit_even_with_processing_off(headend):
    headend.edit(srv6={"p_flag_bit": 5, "p_flag_processing": False})
    assert flags_of(headend.forward(udp6())) == 0x04


def test_a_list_without_a_psid_sets_no_flag(router):
    router.edit(policy=policy("p", PREFIXES, [NEXT, FAR]))
    out = router.forward(udp6())
    assert (out[SRH].addresses, out[SRH].segleft, flags_of(out)) == ([FAR, NEXT], 1, 0)


def test_segments_go_by_index_and_may_repeat(router):
    segments = [{"index": 30, "sid": NEXT}, {"index": 4, "sid": NEXT}, {"index": 20, "sid": FAR}]
    lists = {"name": "l", "segment": segments}
    router.edit(policy={"name": "p", "prefix": PREFIXES, "candidate_path": path("c", lists)})
    assert router.forward(udp6())[SRH].addresses == [NEXT, FAR, NEXT]


@pytest.mark.parametrize("depth", [1, 9, 10, limits.SEGMENTS])
@pytest.mark.parametrize("inner", [udp4(), udp6()], ids=["ipv4", "ipv6"])
def test_every_depth_is_sent_whatever_the_driver_s_headroom(router, depth, inner):
    segments = [f"2001:db8:d:{n + 1:x}::" for n in range(depth)]
    router.edit(policy=policy("p", PREFIXES, segments, FAR_PSID))
    out = router.forward(inner)
    assert out[SRH].addresses == [*reversed(segments), FAR_PSID]
    assert bytes(out[SRH].payload) == forwarded(inner)
    assert router.sent() == {FAR_PSID: (1, len(inner))}


def test_the_first_segment_may_be_the_headend_s_own(router):
    router.edit(policy=policy("p", PREFIXES, [END, FAR], FAR_PSID))
    out = router.forward(udp4())
    assert (out.dst, out[SRH].segleft) == (FAR, 0)
    assert router.sent()[FAR_PSID].packets == 1


def test_the_longest_prefix_wins(headend):
    headend.edit(policy=policy("narrow", ["198.51.100.128/25"], [FAR]))
    assert headend.forward(udp4(dst="198.51.100.129")).dst == FAR
    assert headend.forward(udp4(dst="198.51.100.127")).dst == NEXT
    assert headend.forward(udp4(dst="198.51.101.1")).dst == "198.51.101.1"


def test_an_ipv4_prefix_does_not_catch_ipv6_with_the_same_bits(router):
    router.edit(policy=policy("p", ["32.1.13.184/32"], [FAR]))  # the bytes of 2001:db8
    assert bytes(router.forward(udp6())) == forwarded(udp6())


def test_the_highest_preference_carries_the_traffic(router):
    paths = [
        path("low", segment_list([NEXT]), preference=99),
        path("high", segment_list([FAR]), preference=200),
        path("usual", segment_list([SECOND])),
    ]
    router.edit(policy={"name": "p", "prefix": PREFIXES, "candidate_path": paths})
    assert router.forward(udp4()).dst == FAR
    assert router.state()["policy"][0]["active-candidate-path"] == "high"

    router.edit(policy={"name": "p", "candidate_path": {"name": "high", "operation": "delete"}})
    assert router.forward(udp4()).dst == SECOND


def test_a_policy_without_a_path_leaves_its_traffic_to_the_kernel(router):
    router.edit(policy={"name": "p", "prefix": PREFIXES})
    assert bytes(router.forward(udp4())) == forwarded(udp4())


def test_flows_are_spread_by_weight_and_each_keeps_its_list_and_label(router):
    lists = segment_list([NEXT], name="a", weight=3), segment_list([FAR], name="b")
    router.edit(policy={"name": "p", "prefix": PREFIXES, "candidate_path": path("c", *lists)})
    router.west.send(*(udp4(port=10_000 + n % 400, id=n) for n in range(800)))

    flows = {(out[UDP].sport, out.dst, out.fl) for out in router.east.receive(800)}
    assert len(flows) == 400
    assert 270 < Counter(first for _, first, _ in flows)[NEXT] < 330
    labels = {label for *_, label in flows}
    assert len(labels) > 390
    assert 0 not in labels
    assert sum(traffic.packets for traffic in router.sent().values()) == 800


def test_the_fragments_of_a_packet_share_a_flow_label(headend):
    headend.west.send(*udp4(size=1200).fragment(400))
    assert len({out.fl for out in headend.east.receive(4)}) == 1


def test_the_router_s_own_addresses_are_never_steered(router):
    router.edit(policy=policy("all", ["0.0.0.0/0", "::/0"], [NEXT, FAR]))
    router.west.send(IP(src=CLIENT4, dst="203.0.113.1") / ICMP())
    assert [reply[ICMP].type for reply in router.west.receive(1)] == [0]
    assert router.swallows(udp6(dst="ff0e::1"))
    assert router.forward(udp6())[SRH].addresses == [FAR, NEXT]  # and only once


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (udp4(ttl=1), "hop-limit-exceeded"),
        (udp6(hlim=1), "hop-limit-exceeded"),
        (udp4(len=900), "malformed"),
        (udp4(len=10), "malformed"),
        (IPv6(src="2001:db8:1::10", dst="2001:db8:2::10", plen=9), "malformed"),
        (udp6(size=1900), "too-big"),
    ],
)
def test_a_packet_that_cannot_be_sent_is_not_counted_as_sent(headend, packet, reason):
    assert headend.swallows(packet)
    assert headend.drops() == {reason: 1}
    assert headend.sent() == {FAR_PSID: (0, 0)}
