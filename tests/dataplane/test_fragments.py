"""Fragments are made and put together where RFC 2473, section 7, says so."""

import pytest
from scapy.layers.inet import IP, IPOption, IPOption_Router_Alert, defragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.utils import checksum

from psid_agent.lab import readings
from psid_agent.lab.network import CORE_MTU
from tests.rig.documents import path, policy, segment_list
from tests.rig.packets import DT46, FAR, FAR_PSID, NEXT, PSID, SRH, UPSTREAM, forwarded, srh, srv6
from tests.rig.provider_edge import OVERHEAD, SID_OF, STEERED, error_in, inbound, outbound, udp
from tests.rig.waiting import eventually

LONG = [f"2001:db8:d:{n}::" for n in range(1, 11)]


def pieces(inner, *cuts, identifier=7, has_srh=True, ecn=(), before=None):
    """An outer packet for our End.DT46, whose payload is cut at the offsets `cuts`."""
    data, made = bytes(inner), []
    for n, (start, end) in enumerate(zip((0, *cuts), (*cuts, len(data)), strict=True)):
        outer = IPv6(src=UPSTREAM, dst=DT46, tc=ecn[n] if ecn else 0)
        outer = outer / before if before else outer
        header = IPv6ExtHdrFragment(
            nh=4 if inner.version == 4 else 41, id=identifier, offset=start // 8, m=end < len(data)
        )
        made.append(
            (outer / srh([DT46, PSID], 0, 1) if has_srh else outer) / header / data[start:end]
        )
    return made


def joined(fragments):
    """The IPv4 packet that `fragments` make, whose checksums are all right."""
    assert not any(checksum(bytes(each)[: 4 * each.ihl]) for each in fragments)
    (whole,) = defragment([IP(bytes(each)) for each in fragments])
    return bytes(whole)


def test_a_packet_of_the_least_mtu_goes_in_fragments_that_our_egress_delivers(pe):
    pe.configure(policy=policy("p", STEERED["prefix"], [*LONG, DT46], PSID))
    sent = udp(6, 1280, tos=0x29)
    fragments = pe.twice(sent, count=2)
    assert max(map(len, fragments)) <= 1500
    assert [(each[SRH].addresses[-1], each.tc) for each in fragments] == [(PSID, 0x29)] * 2
    assert error_in(pe.answers(udp(6, 1281))) == (2, 0, 1280)

    for each in fragments:  # as the core would
        each.dst, each[SRH].segleft = DT46, 0
    pe.edit(policy={"name": "p", "prefix": "198.51.100.0/24", "operation": "replace"})
    assert bytes(pe.carries(fragments)) == forwarded(IPv6(forwarded(sent)))


def test_both_ends_count_a_fragmented_packet_once(pe):
    pe.configure(policy=policy("p", STEERED["prefix"], [*LONG, FAR], FAR_PSID))
    pe.twice(udp(6, 1280), count=2)
    pe.carries(pieces(udp(4, 1280), 640))
    assert pe.sent()[FAR_PSID] == readings.received(pe.state())[PSID] == (2, 2560)


def test_fragments_are_put_together_in_any_order(pe):
    for version in (4, 6):
        inner = udp(version, 1401)
        a, b, c = pieces(inner, 8, 1400)
        for order in ([a, b, c], [c, b, a], [b, c, a], [a, c, b]):
            assert bytes(pe.carries(order)) == forwarded(inner)
        for options in ({"has_srh": False}, {"before": IPv6ExtHdrDestOpt()}):
            assert bytes(pe.carries(pieces(inner, 704, **options))) == forwarded(inner)
    assert pe.drops() == {}
    assert bytes(pe.carries([a, a, c, c, b])) == forwarded(inner)
    assert pe.drops() == {"fragmented": 4}


def test_the_fragments_of_many_packets_may_be_interleaved(pe):
    inners = [udp(4, 200, port=n) for n in range(1, 41)]
    firsts, lasts = zip(
        *(pieces(inner, 104, identifier=n * 7919) for n, inner in enumerate(inners)), strict=True
    )
    out = pe.once([*firsts, *lasts], count=len(inners))
    assert list(map(bytes, out)) == list(map(forwarded, inners))


def test_a_congestion_mark_on_any_fragment_survives(pe):
    for marks in ((3, 2), (2, 3)):
        assert pe.carries(pieces(udp(4, 1000, tos=2), 504, ecn=marks)).tos == 3


def test_overlapping_and_missing_fragments_are_counted_and_deliver_nothing(pe):
    inner = udp(6, 1000)
    overlapping = [pieces(inner, 512)[0], pieces(inner, 504)[1]]
    stranger = pieces(inner, 504, identifier=8)
    stranger[1].src = "2001:db8:a::2"
    assert pe.once([*overlapping, *stranger], count=0) == []
    eventually(lambda: pe.drops() == {"fragmented": 4})
    assert pe.counted() == {}


def test_ipv4_that_may_be_fragmented_is_cut_before_it_enters_a_policy(pe):
    for length, count in ((1500 - OVERHEAD + 1, 2), (1500, 2), (2000, 2)):
        sent = udp(4, length)
        out = pe.twice(sent, count=count)
        assert max(map(len, out)) <= 1500
        assert len({each.fl for each in out}) == 1
        assert joined([each[SRH].payload for each in out]) == forwarded(sent)
    assert (pe.drops(), pe.sent()[FAR_PSID].packets) == ({}, 12)


def test_a_jumbo_packet_is_cut_and_put_together(pe):
    sent, back = udp(4, 9000), udp(6, 9000, dst="2001:db8:1::77")
    pe.west.node.ip("link set to-r mtu 9000")
    with pe.changed("ip link set to-west mtu 9000", f"ip link set to-west mtu {CORE_MTU}"):
        assert joined([each[SRH].payload for each in pe.twice(sent, count=7)]) == forwarded(sent)
        out = pe.carries(pieces(back, *range(1400, 9000, 1400)), "east", "west")
        assert bytes(out) == forwarded(back)
    pe.west.node.ip(f"link set to-r mtu {CORE_MTU}")


def test_a_fragment_is_cut_again(pe):
    sent = udp(4, 3000)
    out = pe.twice(sent.fragment(1600), count=3)
    assert joined([each[SRH].payload for each in out]) == forwarded(sent)


def test_only_the_first_fragment_keeps_the_options_that_are_not_to_be_copied(pe):
    private = IPOption(bytes([30, 4, 1, 2]))  # an experiment (RFC 4727), without the copied flag
    sent = udp(4, 1492, options=[private, IPOption_Router_Alert(alert=7, option=30)])
    first, second = (bytes(each[SRH].payload) for each in pe.twice(sent, count=2))
    assert first[20:28] == bytes(sent)[20:28]
    assert second[20:28] == bytes([1, 1, 1, 1]) + bytes(sent)[24:28]
    assert checksum(first[:28]) == checksum(second[:28]) == 0


def test_each_copy_of_a_protected_packet_is_cut_to_fit(pe):
    other = "2001:db8:e:f002::"
    paths = [
        path("a", segment_list([NEXT, FAR], FAR_PSID), preference=200),
        path("b", segment_list([FAR], other)),
    ]
    pe.configure(policy=STEERED | {"protected": True, "candidate_path": paths})
    out = pe.twice(udp(4, 1500), count=4)
    for psid in (FAR_PSID, other):
        own = [each[SRH].payload for each in out if each[SRH].addresses[-1] == psid]
        assert joined(own) == forwarded(udp(4, 1500))


def test_ipv4_is_cut_after_decapsulation(bare_pe):
    vpn = bare_pe.with_tenants()
    for segment, inner, wire in (
        (SID_OF["red"], inbound(4, 1800), "red"),
        (SID_OF["blue"], inbound(4, 1501), "blue"),
        (DT46, udp(4, 1800), "east"),
    ):
        out = vpn.twice(srv6([segment], PSID, inner=inner), out=wire, count=2)
        assert joined(out) == forwarded(inner)
    assert vpn.drops() == {}


@pytest.mark.parametrize("plane", ["srv6", "mpls"])
def test_a_tenant_s_fragments_stay_in_its_policy(shared_pe, plane):
    shared_pe.backend = "xdp"
    vpn = shared_pe.with_tenants(plane)
    out = vpn.twice(outbound(4, 1500), "blue", count=2)
    inner = [IP(bytes(each)[OVERHEAD if plane == "srv6" else 8 :]) for each in out]
    assert joined(inner) == forwarded(outbound(4, 1500))
    assert sorted(each.packets for each in vpn.sent().values()) == [0, 4]
