"""ECN (RFC 6040), DSCP and TTL, into a policy and out of one."""

import itertools

from tests.rig.packets import DT46, END, FAR, PSID, SRH, forwarded, srv6
from tests.rig.provider_edge import udp

NOT_ECT, ECT1, ECT0, CE = range(4)
EF, AF11 = 46 << 2, 10 << 2

# Figure 4 of the RFC: a row for each inner field, and a column for each outer one. None: dropped.
DECAPSULATED = {
    NOT_ECT: {NOT_ECT: NOT_ECT, ECT0: NOT_ECT, ECT1: NOT_ECT, CE: None},
    ECT0: {NOT_ECT: ECT0, ECT0: ECT0, ECT1: ECT1, CE: CE},
    ECT1: {NOT_ECT: ECT1, ECT0: ECT1, ECT1: ECT1, CE: CE},
    CE: {NOT_ECT: CE, ECT0: CE, ECT1: CE, CE: CE},
}


def test_the_outer_header_copies_dscp_and_ecn_and_has_a_hop_limit_of_its_own(pe):
    for version, ecn in itertools.product((4, 6), range(4)):
        sent = udp(version, tos=EF | ecn, ttl=9)
        out = pe.carries(sent)
        assert (out.tc, out.hlim, bytes(out[SRH].payload)) == (EF | ecn, 64, forwarded(sent))


def test_the_egress_merges_ecn_and_keeps_the_inner_dscp_and_ttl(router):
    for version, inner, outer in itertools.product((4, 6), range(4), range(4)):
        packet = srv6([DT46], PSID, hlim=3, inner=udp(version, tos=EF | inner))
        packet.tc, merged = AF11 | outer, DECAPSULATED[inner][outer]
        expected = [] if merged is None else [forwarded(udp(version, tos=EF | merged))] * 2
        router.west.send(packet, packet)
        assert [frame[14:] for frame in router.east.raw(len(expected))] == expected
    assert router.drops() == {"congestion": 4}


def test_a_transit_node_leaves_the_marks_alone(pe):
    for ecn in range(4):
        packet = srv6([END, FAR], inner=udp(4))
        packet.tc = AF11 | ecn
        out = pe.carries(packet)
        assert (out.tc, bytes(out[SRH].payload)) == (AF11 | ecn, bytes(udp(4)))
