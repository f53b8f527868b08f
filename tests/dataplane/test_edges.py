"""An edge fails closed: what it cannot read to the end reaches no SID and no PSID."""

from scapy.layers.inet import TCP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.ipsec import AH, ESP
from scapy.layers.l2 import Dot1AD, Dot1Q

from tests.rig.packets import CLIENT6, DT46, END, FAR, FAR_PSID, PSID, SRH, srh, srv6, stack
from tests.rig.provider_edge import SITE, udp

ELSEWHERE = "2001:db8:77:1::"  # in the locator's block, so perhaps another node's SID


def face_out(pe, side):
    pe.edit(dataplane={"interface": {"name": f"to-{side}", "role": "edge"}})


def behind(header, count, packet):
    for _ in range(count):
        packet = header / packet
    return packet


def test_no_number_of_priority_tags_hides_a_packet(pe):
    pe.carries(srv6([DT46], PSID))
    face_out(pe, "west")
    intruders = srv6([DT46], PSID), srv6([END, FAR]), srv6([ELSEWHERE, FAR])
    hidden = [
        behind(tag, count, packet)
        for tag in (Dot1Q(vlan=0), Dot1AD(vlan=0))
        for count in (0, 1, 3, 4, 5, 6, 12)
        for packet in intruders
    ]
    assert pe.discards(hidden)
    assert (pe.drops(), pe.counted()) == ({"edge-ingress": 2 * len(hidden)}, {PSID: 2})


def test_no_labelled_packet_comes_in(pe):
    face_out(pe, "west")
    assert pe.discards([behind(Dot1Q(vlan=0), count, stack(16005)) for count in (0, 1, 3)])
    assert pe.drops() == {"edge-ingress": 6}


def test_no_header_hides_an_srh_or_a_tunnel(pe):
    face_out(pe, "west")
    outer, routed = IPv6(src=CLIENT6, dst=ELSEWHERE), srh([FAR, ELSEWHERE], 1) / udp(6)
    hidden = [
        outer / IPv6ExtHdrFragment() / routed,
        outer / IPv6ExtHdrFragment() / udp(4),
        outer / IPv6ExtHdrFragment(m=1) / routed,
        outer / IPv6ExtHdrFragment() / IPv6ExtHdrFragment() / routed,
        outer / IPv6ExtHdrFragment(nh=43, offset=1) / bytes(routed),
        outer / IPv6ExtHdrHopByHop() / routed,
        outer / behind(IPv6ExtHdrDestOpt(), 20, routed),
        outer / AH(nh=43, payloadlen=1) / bytes(routed),
        IPv6(src=CLIENT6, dst=ELSEWHERE, nh=44),
    ]
    assert pe.discards(hidden)
    assert pe.drops() == {"edge-ingress": 2 * len(hidden)}
    assert pe.carries(outer / IPv6ExtHdrFragment(m=1) / TCP() / bytes(4)).dst == ELSEWHERE


def test_no_header_hides_a_psid_on_the_way_out(pe):
    face_out(pe, "east")
    outer = IPv6(src=CLIENT6, dst=ELSEWHERE)
    marked = srh([FAR, ELSEWHERE, FAR_PSID], 1, flags=1) / udp(6)
    hidden = [
        outer / IPv6ExtHdrFragment() / marked,
        outer / IPv6ExtHdrHopByHop() / marked,
        outer / behind(IPv6ExtHdrDestOpt(), 20, marked),
    ]
    for packet in hidden:
        assert pe.discards(packet), packet.summary()
    assert pe.drops() == {"edge-egress": 2 * len(hidden)}
    assert pe.carries(outer / IPv6ExtHdrFragment(m=1) / TCP() / bytes(4)).dst == ELSEWHERE


def test_a_tenant_may_tunnel_to_its_own_addresses_in_the_locator_s_block(bare_pe):
    vpn = bare_pe.with_tenants()
    vpn.edit(tenant={"name": "red", "route": {"prefix": "2001:db8:77::/48", "policy": "red"}})
    packet = IPv6(src=SITE[6], dst=ELSEWHERE) / ESP(spi=1, data=bytes(20))
    assert vpn.carries(packet, "red")[SRH].payload.dst == ELSEWHERE
    assert vpn.discards(packet, "blue")
    assert vpn.drops() == {"edge-ingress": 2}
