"""End.X, binding SIDs, flavors, tables and reduced encapsulation."""

import pytest
from scapy.layers.inet6 import IPv6

from tests.rig.documents import policy, sid
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SERVER4,
    SOURCE,
    SRH,
    UPSTREAM,
    flags_of,
    forwarded,
    srh,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

SID = "2001:db8:c:2::"
TO_THE_WEST = {"interface": "to-west", "address": "fe80::1"}
STEERED = ["2001:db8:2::/64"]


def with_sid(router, behavior, **rest):
    router.edit(srv6={"local_sid": sid(SID, behavior, **rest)})


def test_end_x_sends_through_its_neighbour_whatever_the_routes_say(router):
    with_sid(router, "end-x", next_hop=TO_THE_WEST)
    router.west.send(srv6([SID, FAR], PSID))
    assert [bytes(out) for out in router.west.receive(1)] == [
        bytes(srv6([SID, FAR], PSID, at=1, hlim=63))
    ]


@pytest.mark.parametrize("inner", [udp4(), udp6()], ids=["ipv4", "ipv6"])
def test_usd_decapsulates_and_counts(router, inner):
    with_sid(router, "end", flavor="usd")
    assert bytes(router.forward(srv6([SID], PSID, inner=inner))) == forwarded(inner)
    with_sid(router, "end-x", next_hop=TO_THE_WEST)
    router.west.send(srv6([SID], PSID, inner=inner))
    assert [bytes(out) for out in router.west.receive(1)] == [forwarded(inner)]
    assert router.counted() == {PSID: 2}


def test_psp_pops_only_as_the_penultimate_segment(router):
    with_sid(router, "end", flavor="psp")
    assert bytes(router.forward(srv6([SID, FAR]))) == bytes(
        IPv6(src=UPSTREAM, dst=FAR, hlim=63) / udp6()
    )
    assert SRH in router.forward(srv6([SID, NEXT, FAR]))


@pytest.mark.parametrize("processing", [True, False])
def test_psp_does_not_pop_an_srh_that_carries_a_psid(router, processing):
    router.edit(srv6={"local_sid": sid(SID, "end", flavor="psp"), "p_flag_processing": processing})
    assert (SRH in router.forward(srv6([SID, FAR], FAR_PSID))) is processing


@pytest.mark.parametrize("inner", [udp4(), udp6()], ids=["ipv4", "ipv6"])
def test_decapsulation_into_a_table_never_falls_back_on_the_main_one(router, inner):
    with_sid(router, "end-dt46", table=1000)
    assert router.swallows(srv6([SID], inner=inner))
    assert router.drops() == {"no-route": 1}

    route = f"{inner.dst} via inet6 fe80::1 dev to-west table 1000"
    router.node.ip(f"route add {route}")
    router.west.send(srv6([SID], inner=inner))
    router.node.ip(f"route delete {route}")
    assert [bytes(out) for out in router.west.receive(1)] == [forwarded(inner)]


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "implied"])
def test_a_binding_sid_nests_a_sub_path_with_its_own_psid(router, listed):
    local = {"local_sid": sid(SID, "end-b6-encaps")} if listed else {}
    router.edit(
        srv6=local,
        policy={**policy("sub", [], [NEXT, NEXT], "2001:db8:d:f001::"), "binding_sid": SID},
    )

    out = router.forward(srv6([SID, FAR], FAR_PSID))

    assert (out.src, out.dst, out[SRH].addresses) == (
        SOURCE,
        NEXT,
        [NEXT, NEXT, "2001:db8:d:f001::"],
    )
    inner = srv6([SID, FAR], FAR_PSID, at=1, hlim=63)
    assert bytes(out[SRH].payload) == bytes(inner)
    assert router.sent() == {"2001:db8:d:f001::": (1, len(inner))}


def test_the_end_of_a_sub_path_and_of_the_path_around_it_count_a_psid_each(router):
    other = "2001:db8:c:f002::"
    assert bytes(router.forward(srv6([DT46], other, inner=srv6([DT46], PSID)))) == forwarded(udp6())
    assert router.counted() == {PSID: 1, other: 1}


def test_reduced_leaves_the_first_segment_out(router):
    router.edit(policy=policy("p", STEERED, [NEXT, END, FAR], FAR_PSID, reduced=True))
    out = router.forward(udp6())
    assert (out.dst, out[SRH].addresses, flags_of(out)) == (NEXT, [FAR, END, FAR_PSID], 1)
    assert (out[SRH].segleft, out[SRH].lastentry) == (2, 2)


def test_an_srh_may_hold_only_the_psid(router):
    router.edit(policy=policy("p", STEERED, [FAR], FAR_PSID, reduced=True))
    out = router.forward(udp6())
    assert (out.dst, out[SRH].addresses, out[SRH].segleft, out[SRH].lastentry) == (
        FAR,
        [FAR_PSID],
        0,
        0,
    )

    router.forward(IPv6(src=UPSTREAM, dst=DT46) / srh([PSID], 0, 1) / udp4(dst=SERVER4))
    assert router.counted() == {PSID: 1}


def test_one_reduced_segment_without_a_psid_needs_no_srh(router):
    router.edit(policy=policy("p", STEERED, [FAR], reduced=True))
    out = router.forward(udp6())
    assert (out.dst, out.nh, bytes(out.payload)) == (FAR, 41, forwarded(udp6()))


def test_an_endpoint_takes_the_reduced_form_of_a_psid_packet(router):
    out = router.forward(IPv6(src=UPSTREAM, dst=END) / srh([FAR, FAR_PSID], 1, 1) / udp6())
    assert (out.dst, out[SRH].segleft) == (FAR, 0)
