"""The endpoint behaviours of RFC 8986."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6, IPv6ExtHdrRouting
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from tests.rig.packets import (
    DT4,
    DT6,
    DT46,
    END,
    FAR,
    NEXT,
    PSID,
    UPSTREAM,
    forwarded,
    srh,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

FORWARDED = {
    "End goes on to the next segment": (
        srv6([END, NEXT, FAR], PSID),
        bytes(srv6([END, NEXT, FAR], PSID, at=1, hlim=63)),
    ),
    "End takes the last hop that is left": (
        srv6([END, FAR], hlim=2),
        bytes(srv6([END, FAR], at=1, hlim=1)),
    ),
    "End takes a reduced SRH": (
        IPv6(src=UPSTREAM, dst=END) / srh([FAR, NEXT], 2) / udp6(),
        bytes(IPv6(src=UPSTREAM, dst=NEXT, hlim=63) / srh([FAR, NEXT], 1) / udp6()),
    ),
    "End.DT4 decapsulates IPv4": (srv6([DT4], PSID, inner=udp4()), forwarded(udp4())),
    "End.DT6 decapsulates IPv6": (srv6([DT6], PSID), forwarded(udp6())),
    "End.DT46 decapsulates IPv4": (srv6([DT46], inner=udp4()), forwarded(udp4())),
    "End.DT46 decapsulates IPv6": (srv6([DT46]), forwarded(udp6())),
    "decapsulation needs no SRH": (IPv6(src=UPSTREAM, dst=DT46) / udp4(), forwarded(udp4())),
    "decapsulation ignores the outer hop limit": (srv6([DT46], hlim=1), forwarded(udp6())),
    "the IPv4 checksum carries over": (
        srv6([DT4], inner=udp4(id=0x8F61)),
        forwarded(udp4(id=0x8F61)),
    ),
}

DROPPED = {
    "End with hop limit 1": (srv6([END, FAR], hlim=1), "hop-limit-exceeded"),
    "End with hop limit 0": (srv6([END, FAR], hlim=0), "hop-limit-exceeded"),
    "Last Entry beyond the header": (srv6([END, FAR], PSID, lastentry=3), "malformed"),
    "Last Entry beyond the header at the egress": (srv6([DT46], PSID, lastentry=9), "malformed"),
    "Segments Left beyond the list": (srv6([END, FAR], left=3), "malformed"),
    "an SRH longer than the packet": (srv6([END, FAR], PSID, len=200), "malformed"),
    "an SRH with no segment": (
        IPv6(src=UPSTREAM, dst=END, nh=43) / Raw(bytes([59, 0, 4, 1, 0, 0, 0, 0])),
        "malformed",
    ),
    "a truncated SRH": (IPv6(src=UPSTREAM, dst=END, nh=43) / Raw(b"\x29\x04\x04"), "malformed"),
    "a payload length beyond the frame": (
        IPv6(src=UPSTREAM, dst=END, plen=900) / srh([FAR, END], 1) / udp6(),
        "malformed",
    ),
    "another type of routing header": (
        IPv6(src=UPSTREAM, dst=END) / IPv6ExtHdrRouting(addresses=[FAR]) / udp6(),
        "malformed",
    ),
    "a truncated inner packet": (srv6([DT46], inner=udp6(plen=900)), "malformed"),
    "an inner packet of the wrong version": (srv6([DT46], inner=udp6(version=4)), "malformed"),
    "End.DT46 with segments left": (srv6([DT46, FAR], PSID), "segments-left"),
    "End.DT4 with IPv6 inside": (srv6([DT4]), "unsupported-payload"),
    "End.DT6 with IPv4 inside": (srv6([DT6], inner=udp4()), "unsupported-payload"),
    "End as the last segment": (srv6([END]), "unsupported-payload"),
    "UDP to a SID": (IPv6(src=UPSTREAM, dst=END) / UDP(), "unsupported-payload"),
    "an inner TTL of 1": (srv6([DT46], inner=udp4(ttl=1)), "hop-limit-exceeded"),
    "an inner hop limit of 1": (srv6([DT46], inner=udp6(hlim=1)), "hop-limit-exceeded"),
    "a next segment without a route": (srv6([END, "2001:db8:c:dead::"]), "no-route"),
    "a multicast next segment": (srv6([END, "ff02::1"]), "no-route"),
    "an inner packet to loopback": (srv6([DT46], inner=udp4(dst="127.0.0.1")), "no-route"),
}


@pytest.mark.parametrize(("packet", "expected"), FORWARDED.values(), ids=FORWARDED)
def test_forwards(router, packet, expected):
    assert bytes(router.forward(packet)) == expected
    assert router.drops() == {}


@pytest.mark.parametrize(("packet", "reason"), DROPPED.values(), ids=DROPPED)
def test_drops_and_counts(router, packet, reason):
    router.edit(srv6={"intermediate_processing": True})
    assert router.swallows(packet)
    assert router.drops() == {reason: 1}
    assert router.counted() == {}


def test_a_sid_answers_ping(router):
    router.west.send(IPv6(src=UPSTREAM, dst=END) / ICMPv6EchoRequest(id=7))
    (reply,) = router.west.receive(1)
    assert (reply.src, reply[ICMPv6EchoReply].id) == (END, 7)


@pytest.mark.parametrize("packet", [udp4(), udp6(), srv6([NEXT, FAR], PSID, lastentry=9)])
def test_traffic_that_is_not_ours_is_the_kernel_s_to_forward(router, packet):
    assert bytes(router.forward(packet)) == forwarded(packet)
    assert router.drops() == {}


def test_a_frame_for_another_station_is_not_routed(router):
    assert router.swallows(
        Ether(dst="02:11:22:33:44:55", src="02:00:00:00:01:02") / srv6([DT46], PSID)
    )
    assert router.counted() == {}
