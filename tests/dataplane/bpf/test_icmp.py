"""ICMP errors."""

import time

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import ICMPv6DestUnreach, IPv6, IPv6ExtHdrRouting, in6_chksum
from scapy.utils import checksum

from psid_agent.lab.network import CORE_MTU
from psid_agent.model import limits
from tests.rig.documents import policy
from tests.rig.packets import (
    CLIENT4,
    DT4,
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SOURCE,
    UPSTREAM,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

ROOM = CORE_MTU - 40 - 8 - 3 * 16  # beside two segments and a PSID

# The packet; the error's type, code and parameter.
ERRORS = {
    "hop limit at End": (srv6([END, FAR], hlim=1), 3, 0, 0),
    "Segments Left beyond the list": (srv6([END, FAR], left=3), 4, 0, 43),
    "Segments Left at the PSID": (srv6([END, FAR], PSID, left=3), 4, 0, 43),
    "segments left at End.DT46": (srv6([DT46, FAR]), 4, 0, 43),
    "an unknown routing type": (
        IPv6(src=UPSTREAM, dst=END) / IPv6ExtHdrRouting(addresses=[FAR]) / udp6(), 4, 0, 42,
    ),
    "an upper layer that the SID does not take": (srv6([DT4], inner=udp6(size=1401)), 4, 4, 64),
}  # fmt: skip


@pytest.fixture
def headend(router):
    router.edit(policy=policy("p", ["198.51.100.0/24", "2001:db8:2::/64"], [NEXT, FAR], FAR_PSID))
    return router


def answer(router, packet):
    """The error's type, code and parameter, and what it quotes, once its checksum is checked."""
    router.west.send(packet)
    (error,) = router.west.receive(1)
    message = bytes(error.payload)
    if isinstance(error, IP):
        assert (checksum(bytes(error)[:20]), checksum(message)) == (0, 0)
        assert (error.src, error.dst, error.len) == ("192.0.2.1", CLIENT4, min(len(error), 576))
    else:
        assert in6_chksum(58, error, message) == 0
        assert (error.src, error.plen + 40) == (SOURCE, min(len(error), 1280))
    return message[0], message[1], int.from_bytes(message[4:8]), message[8:]


@pytest.mark.parametrize(("packet", "kind", "code", "parameter"), ERRORS.values(), ids=ERRORS)
def test_an_endpoint_s_errors(router, packet, kind, code, parameter):
    assert answer(router, packet) == (kind, code, parameter, bytes(packet)[:1232])


def test_the_headend_and_the_egress_report_an_expired_inner_packet(headend):
    assert answer(headend, udp4(ttl=1)) == (11, 0, 0, bytes(udp4(ttl=1)))
    assert answer(headend, udp6(hlim=1)) == (3, 0, 0, bytes(udp6(hlim=1)))
    assert answer(headend, srv6([DT46], inner=udp4(ttl=1))) == (11, 0, 0, bytes(udp4(ttl=1)))


def test_one_byte_over_the_mtu_gives_packet_too_big_or_fragmentation_needed(headend):
    assert len(headend.forward(udp6(size=ROOM - 48))) == CORE_MTU
    assert len(headend.forward(udp4(size=ROOM - 28, flags="DF"))) == CORE_MTU
    assert answer(headend, udp6(size=ROOM - 47))[:3] == (2, 0, ROOM)
    kind, code, mtu, quoted = answer(headend, udp4(size=ROOM - 27, flags="DF"))
    assert (kind, code, mtu, IP(quoted).src) == (3, 4, ROOM, CLIENT4)
    assert (headend.drops(), headend.sent()[FAR_PSID].packets) == ({"too-big": 2}, 2)


def test_no_error_answers_an_error_a_later_fragment_or_a_source_that_is_none(headend):
    headend.west.send(
        IP(src=CLIENT4, dst="198.51.100.1", ttl=1) / ICMP(type=3),
        udp4(ttl=1, frag=100),
        IPv6(src=UPSTREAM, dst="2001:db8:2::1", hlim=1) / ICMPv6DestUnreach(),
        IPv6(src="ff02::1", dst=END) / udp6(),
    )
    assert headend.west.receive() == headend.east.receive() == []
    assert sum(headend.drops().values()) == 4


def test_errors_are_rate_limited(router):
    frame, started = router.west.frame(srv6([END, FAR], hlim=1)), time.monotonic()
    router.west.send(*[frame] * 2000)
    errors = len(router.west.raw(1))
    assert 0 < errors <= 52 + (time.monotonic() - started) * limits.ICMP_ERRORS_PER_SECOND
    assert router.drops() == {"hop-limit-exceeded": 2000}
    time.sleep(0.5)  # the next test starts with a full bucket
