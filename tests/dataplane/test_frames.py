"""A packet that is counted as sent has left, whatever its frame and the driver are like."""

import fcntl
import os
import select
import struct

from scapy.layers.l2 import Ether

from psid_agent.lab import readings, topologies, traffic
from tests.rig.documents import document
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SERVER4,
    SERVER6,
    SRH,
    forwarded,
    srv6,
)
from tests.rig.provider_edge import OVERHEAD, STEERED, udp
from tests.rig.waiting import eventually

TUNSETIFF, IFF_TAP_NO_PI = 0x400454CA, 0x1002


def test_a_trailer_is_cut_off(pe):
    def trailed(packet, length):
        return pe.west.frame(packet) + b"\xee" * length

    for length in (1, 22, 400):
        for version, address in ((4, "198.18.0.1"), (6, "2001:db8:9::1")):
            full = udp(version, 1500 - OVERHEAD)
            out = bytes(pe.carries(trailed(full, length)))
            assert out[OVERHEAD:] == forwarded(full)
            plain = udp(version, 1500, dst=address)
            out = pe.carries(trailed(srv6([DT46], PSID, inner=plain), length))
            assert bytes(out) == forwarded(plain)
        transit = srv6([END, FAR], inner=udp(4, 1420))
        assert len(pe.carries(trailed(transit, length))) == 1500
    assert (pe.drops(), pe.sent()[FAR_PSID]) == ({}, (12, 12 * (1500 - OVERHEAD)))


def test_the_padding_of_a_short_frame_is_not_taken_for_payload(pe):
    short = udp(4, 28)
    out = pe.carries(pe.west.frame(short).ljust(60, b"\0"))
    assert (out.plen, bytes(out)[OVERHEAD:][:28]) == (OVERHEAD - 40 + 28, forwarded(short))
    assert pe.sent()[FAR_PSID] == (2, 56)


def test_a_jumbo_frame_reaches_a_driver_that_takes_no_frame_in_pieces(own_router):
    router = own_router
    with router.node.inside():
        tap = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap0", IFF_TAP_NO_PI))

    def read():
        while select.select([tap], [], [], 3)[0]:
            if (frame := Ether(os.read(tap, 10_000))).dst == "02:00:00:00:09:09":
                return frame.payload
        return None

    try:
        router.west.node.ip("link set to-r mtu 9000")
        router.node.ip(
            "link set to-west mtu 9000",
            "link set tap0 mtu 9000 up",
            "neighbour add fe80::9 lladdr 02:00:00:00:09:09 dev tap0",
            f"route add {NEXT} via fe80::9 dev tap0",
        )
        for backend in ("xdp", "kernel"):
            router.backend = backend
            router.configure([{"name": "to-west"}, {"name": "tap0"}], policy=STEERED)
            for length in (100, 100, 8000, 8000, 100):
                router.west.send(udp(4, length))
                assert bytes(read()[SRH].payload) == forwarded(udp(4, length))
            assert (router.drops(), router.sent()[FAR_PSID].packets) == ({}, 5)
    finally:
        os.close(tap)


def test_a_redirect_that_the_driver_refuses_is_counted(own_router):
    router = own_router
    router.edit(policy=STEERED)
    router.forward(udp(4))
    router.east.node.ip("link set to-r mtu 1280")  # the router cannot know of this
    router.west.send(*[udp(4, 1400)] * 3)
    assert router.east.receive() == []
    assert router.drops() == {"redirect-failed": 3}

    router.stop()  # so that nobody notices that the peer takes no more frames from XDP
    router.east.node.run("ethtool", "-K", "to-r", "gro", "off")
    router.west.send(*[udp(4)] * 4)
    assert router.east.receive() == []
    assert router.start().drops() == {"redirect-failed": 7}


def test_a_port_without_a_carrier_counts_what_was_meant_for_it(own_router):
    router = own_router
    router.east.node.ip("link set to-r down")
    router.east.raw = lambda *_: []
    for backend in ("xdp", "kernel"):
        router.backend = backend
        router.configure()
        router.west.send(*[srv6([END, FAR])] * 2)
        eventually(lambda: router.drops() == {"link-down": 2})


def test_bulk_tcp_crosses_a_bridge_whose_port_merges_packets(lab):
    topologies.line(lab)
    headend, mac = lab["headend"], lab["headend"].mac(lab["client"])
    headend.ip(
        "address flush dev to-client",
        f"link add br0 address {mac} up type bridge",
        "link set to-client master br0",
        "address add 192.0.2.1/24 dev br0",
        "address add 2001:db8:1::1/64 dev br0",
    )
    agents = topologies.start_example(lab, "srv6")
    gold, size = "2001:db8:c:f001::", 5_000_000
    for backend in ("xdp", "kernel"):
        agents["headend"].edit(document(dataplane={"backend": backend}))
        for address in (SERVER4, SERVER6):
            traffic.tcp(lab["client"], lab["server"], address, size)
        state = agents["headend"].state()
        (port,) = (each for each in state["dataplane"]["interface"] if each["name"] == "to-client")
        assert (port["attachment"], port["served-on"], readings.drops(state)) == ("tc", ["br0"], {})
    assert readings.sent(agents["headend"].state())[gold].packets > 4 * size / 1500
