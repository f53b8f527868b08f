"""Packets as they occur, with more in them than an SRH."""

import pytest
from scapy.layers.inet6 import (
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrSegmentRoutingTLVPadN,
    PadN,
)
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from psid_agent.lab import readings
from tests.rig.captures import captured
from tests.rig.documents import policy, sid
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    OTHER_PSID,
    PSID,
    SRH,
    UPSTREAM,
    flags_of,
    forwarded,
    srh,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

OPTIONS = IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(options=[PadN(optdata=bytes(20))])
TLV = [IPv6ExtHdrSegmentRoutingTLVPadN(padding=bytes(14))]


def with_options(packet):
    return IPv6(src=packet.src, dst=packet.dst, hlim=packet.hlim) / OPTIONS / packet.payload


def test_options_before_the_srh_and_tlvs_after_it(router):
    sent = with_options(srv6([END, FAR], PSID, tlv_objects=TLV))
    expected = with_options(srv6([END, FAR], PSID, at=1, hlim=63, tlv_objects=TLV))
    assert bytes(router.forward(sent)) == bytes(expected)

    assert bytes(router.forward(with_options(srv6([DT46], PSID, tlv_objects=TLV)))) == forwarded(
        udp6()
    )
    assert readings.received(router.state())[PSID] == (1, len(udp6()))


def test_options_after_the_srh_are_removed_with_it(router):
    packet = srv6([DT46], PSID, inner=IPv6ExtHdrDestOpt() / udp4())
    assert bytes(router.forward(packet)) == forwarded(udp4())


def test_psp_keeps_the_options_before_the_srh(router):
    router.edit(srv6={"local_sid": sid(END, "end", flavor="psp")})
    expected = IPv6(src=UPSTREAM, dst=FAR, hlim=63) / OPTIONS / udp6()
    assert bytes(router.forward(with_options(srv6([END, FAR])))) == bytes(expected)


@pytest.mark.parametrize(
    "tags", [Dot1Q(vlan=0, prio=5), Dot1AD(vlan=0) / Dot1Q(vlan=0)], ids=["one", "two"]
)
def test_priority_tags_stay_on_the_link_that_they_came_on(router, tags):
    router.edit(policy=policy("p", ["198.51.100.0/24"], [NEXT, FAR], FAR_PSID))
    assert bytes(router.forward(tags / srv6([DT46], PSID))) == forwarded(udp6())
    assert bytes(router.forward(tags / srv6([END, FAR]))) == bytes(srv6([END, FAR], at=1, hlim=63))
    assert bytes(router.forward(tags / udp4())[SRH].payload) == forwarded(udp4())
    assert router.counted() == {PSID: 1}


@pytest.mark.parametrize("tags", [Dot1Q(vlan=999), Dot1Q(vlan=0) / Dot1Q(vlan=999), Dot1AD(vlan=7)])
def test_a_frame_of_a_vlan_that_has_no_device_is_not_forwarded(router, tags):
    router.edit(policy=policy("p", ["198.51.100.0/24"], [NEXT, FAR], FAR_PSID))
    router.west.send(tags / srv6([DT46], PSID), tags / srv6([END, FAR]), tags / udp4())
    assert (router.east.receive(), router.counted()) == ([], {})


def test_fragments_pass_in_transit_and_inside(router):
    first = IPv6ExtHdrFragment(m=1, id=1) / udp6()
    assert router.forward(srv6([END, FAR], inner=first))[IPv6ExtHdrFragment].m == 1
    piece = udp4(size=900).fragment(400)[1]
    assert bytes(router.forward(srv6([DT46], PSID, inner=piece))) == forwarded(piece)
    atomic = IPv6ExtHdrFragment(id=2) / udp6()
    assert bytes(router.forward(srv6([DT46], PSID, inner=atomic))) == forwarded(udp6())


def test_the_o_flag_beside_ours_changes_nothing(router):
    router.edit(srv6={"intermediate_processing": True})
    assert flags_of(router.forward(srv6([END, FAR], PSID, flags=0x21))) == 0x21
    assert router.counted() == {PSID: 1}


def test_only_the_last_entry_is_read_as_the_psid(router):
    router.forward(srv6([PSID, DT46], OTHER_PSID, at=1))
    assert router.counted() == {OTHER_PSID: 1}


def test_a_psid_that_is_not_last_is_not_routed_on(router):
    assert router.swallows(srv6([END, PSID, FAR]))
    assert router.drops() == {"addressed-to-psid": 1}


def test_a_sid_answers_a_ping_that_came_along_a_path(router):
    router.west.send(IPv6(src=UPSTREAM, dst=END) / srh([END, PSID], 0, 1) / ICMPv6EchoRequest(id=7))
    assert [reply[ICMPv6EchoReply].id for reply in router.west.receive(1)] == [7]
    assert router.counted() == {PSID: 1}


@pytest.mark.parametrize("backend", ["xdp", "kernel"])
def test_jumbo_frames(own_router, backend):
    router, big = own_router, udp6(size=8500)
    for wire in (router.west, router.east):
        wire.node.ip("link set to-r mtu 9000")
        router.node.ip(f"link set to-{wire.node.name} mtu 9000")
    router.edit(dataplane={"backend": backend}, policy=policy("p", ["198.51.100.0/24"], [FAR] * 12))

    assert bytes(router.forward(srv6([END, DT46], PSID, inner=big))) == forwarded(big)
    assert bytes(router.forward(udp4(size=8500))[SRH].payload) == forwarded(udp4(size=8500))
    assert readings.received(router.state())[PSID] == (1, len(big))


def test_public_captures_pass_as_rfc_8986_says_and_move_no_psid_counter(router):
    router.edit(srv6={"intermediate_processing": True})
    for frame in captured("tcpdump-*.pcap"):
        data = bytes(frame[Ether].payload)
        packet, ethernet = IPv6(data), router.west.frame(IPv6())[:14]
        router.west.send(ethernet + data)
        assert [out[14:] for out in router.east.raw(1)] == [forwarded(packet)]

        if not packet[SRH].segleft:
            continue
        router.edit(srv6={"local_sid": sid(packet.dst, "end")})
        router.west.send(ethernet + data)
        expected = IPv6(data)
        expected[SRH].segleft -= 1
        expected.dst = packet[SRH].addresses[expected[SRH].segleft]
        assert [out[14:] for out in router.east.raw(1)] == [forwarded(expected)]
        router.edit(srv6={"local_sid": {"sid": packet.dst, "operation": "delete"}})
    assert (router.counted(), router.drops()) == ({}, {})
