"""PSID processing: section 4.1 of the SRv6 draft."""

import itertools
from datetime import UTC, datetime

import pytest

from psid_agent.lab import readings
from tests.rig.documents import psids
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    NEXT,
    OTHER_PSID,
    P_FLAG,
    PSID,
    forwarded,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

# p-flag-processing, intermediate-processing, the packet's flag, egress
COUNTED = {(True, False, True, True), (True, True, True, True), (True, True, True, False)}


@pytest.mark.parametrize(
    ("processing", "intermediate", "flag", "egress"),
    list(itertools.product([False, True], repeat=4)),
)
def test_the_p_flag_truth_table(router, processing, intermediate, flag, egress):
    router.edit(srv6={"p_flag_processing": processing, "intermediate_processing": intermediate})
    segments = [NEXT, DT46] if egress else [NEXT, END, FAR]

    out = router.forward(srv6(segments, PSID, at=1, flags=P_FLAG if flag else 0))

    assert out.dst == (udp6().dst if egress else FAR)
    expected = {PSID: 1} if (processing, intermediate, flag, egress) in COUNTED else {}
    assert router.counted() == expected
    assert router.drops() == {}


@pytest.mark.parametrize("bit", range(8))
def test_only_the_configured_bit_is_the_p_flag(router, bit):
    router.edit(srv6={"p_flag_bit": bit})
    mask = 0x80 >> bit
    router.forward(srv6([DT46], PSID, flags=mask))
    router.forward(srv6([DT46], OTHER_PSID, flags=0xFF ^ mask))
    assert router.counted() == {PSID: 1}


def test_octets_are_what_follows_the_srh(router):
    small, large = udp4(size=0), udp6(size=900)
    for inner in (small, large):
        router.forward(srv6([NEXT, NEXT, DT46], PSID, at=2, inner=inner))
    assert readings.received(router.state())[PSID] == (2, len(small) + len(large))


def test_last_seen_is_absent_until_a_packet_comes(router):
    router.forward(srv6([DT46], PSID))
    counters = {entry["id"]: entry["counters"] for entry in router.state()["srv6"]["psid"]}
    age = datetime.now(UTC) - datetime.fromisoformat(counters[PSID]["last-seen"])
    assert -1 < age.total_seconds() < 30
    assert "last-seen" not in counters[OTHER_PSID]


def test_an_unknown_psid_is_counted_and_the_packet_goes_on(router):
    out = router.forward(srv6([DT46], "2001:db8:c:ffff::"))
    assert bytes(out) == forwarded(udp6())
    assert router.drops() == {"unknown-psid": 1}


def test_a_node_that_is_not_a_segment_endpoint_ignores_the_psid(router):
    router.edit(srv6={"intermediate_processing": True})
    packet = srv6([NEXT, FAR], PSID)
    assert bytes(router.forward(packet)) == forwarded(packet)
    assert router.counted() == {}


def test_two_local_sids_in_a_row_count_the_psid_once(router):
    router.edit(srv6={"intermediate_processing": True})
    assert bytes(router.forward(srv6([END, DT46], PSID))) == forwarded(udp6())
    assert router.counted() == {PSID: 1}


def test_the_psid_is_never_copied_into_the_destination(router):
    assert router.swallows(srv6([END, FAR], "2001:db8:e:f001::", left=3))
    assert router.drops() == {"malformed": 1}


def test_a_packet_addressed_to_a_psid_is_dropped(router):
    router.edit(srv6={"psid": psids("2001:db8:99::1")})
    assert router.swallows(udp6(dst="2001:db8:99::1"))
    assert router.drops() == {"addressed-to-psid": 1}


def test_a_psid_is_not_in_the_fib(router):
    assert "f001" not in router.node.run("ip", "-6", "route", "show", "table", "all")
