"""What the node itself sends to a steered prefix is as it was without the policy, but encapsulated."""

import errno
import socket

import pytest
from scapy.layers.inet import ICMP, IP, defragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6, IPv6ExtHdrFragment

from psid_agent.lab import traffic
from tests.rig.documents import policy
from tests.rig.packets import DT46, NEXT, PSID, SERVER4, SERVER6, SOURCE, SRH, srv6
from tests.rig.provider_edge import OVERHEAD, STEERED, udp

IP_MTU, IPV6_MTU = (socket.IPPROTO_IP, 14), (socket.IPPROTO_IPV6, 24)
ON_EAST = {SERVER4: "198.18.0.1", SERVER6: "2001:db8:ea::1"}


@pytest.fixture
def addressed(bare_pe):
    """Linux prefers an address of the port that a packet leaves through."""
    commands = (
        "; ".join(f"ip address {verb} {a} dev to-east" for a in ON_EAST.values())
        for verb in ("add", "del")
    )
    bare_pe.configure()
    with bare_pe.changed(*commands):
        yield bare_pe
    bare_pe.restore_network()  # a port's IPv4 routes go with its last address


def sent_to(pe, address, size=10, count=1):
    with traffic.open_socket(pe.node, address, socket.SOCK_DGRAM) as own:
        own.sendto(bytes(size), (address, 5000))
    out = pe.east.receive(count)
    assert len(out) == count
    return out


def test_its_source_and_ttl_are_what_they_were(addressed):
    def seen(packet):
        return packet.src, packet.ttl if packet.version == 4 else packet.hlim

    pe, expected = addressed, [(source, 64) for source in ON_EAST.values()]
    assert [seen(sent_to(pe, address)[0]) for address in ON_EAST] == expected
    pe.edit(policy=STEERED)
    for _ in range(2):
        assert [seen(sent_to(pe, address)[0][SRH].payload) for address in ON_EAST] == expected
    with pe.changed(f"ip route add unreachable {NEXT}", f"ip route del unreachable {NEXT}"):
        assert [seen(sent_to(pe, address)[0]) for address in ON_EAST] == expected


def test_its_source_follows_the_route_that_it_would_have_taken(pe):
    route = "198.51.100.0/24 via inet6 fe80::3 dev to-east src"
    for source in ("192.0.2.1", "203.0.113.1"):
        with pe.changed(f"ip route add {route} {source}", f"ip route del {route} {source}"):
            assert sent_to(pe, SERVER4)[0][SRH].payload.src == source


def test_a_long_datagram_leaves_in_fragments(pe):
    for _ in range(2):
        out = sent_to(pe, SERVER4, 3000, count=3)
        (whole,) = defragment([IP(bytes(each[SRH].payload)) for each in out])
        assert len(whole) == 3028
        out = sent_to(pe, SERVER6, 3000, count=3)
        assert sum(len(each[IPv6ExtHdrFragment].payload) for each in out) == 3008
    assert pe.drops() == {}


def test_it_is_told_of_an_mtu_that_the_core_reports(pe):
    (sent,) = sent_to(pe, SERVER6, 1350)
    message = IPv6(src="2001:db8:d::1", dst=SOURCE) / ICMPv6PacketTooBig(mtu=1400)
    pe.east.send(message / bytes(sent)[:1232])
    try:
        for address, option in ((SERVER4, IP_MTU), (SERVER6, IPV6_MTU)):
            with traffic.open_socket(pe.node, address, socket.SOCK_DGRAM) as own:
                own.connect((address, 5000))
                own.send(bytes(1350))
                with pytest.raises(OSError, match=f"Errno {errno.EMSGSIZE}"):
                    own.recv(1)
                assert own.getsockopt(*option) == 1400 - OVERHEAD
            assert max(map(len, sent_to(pe, address, 1350, count=2))) <= 1400
    finally:
        pe.configure()  # forgets the MTU


def test_it_gets_the_least_mtu_however_long_the_list_is(pe):
    segments = [f"2001:db8:d:{n}::" for n in range(1, 13)]
    pe.configure(policy=policy("p", STEERED["prefix"], segments))
    assert max(map(len, sent_to(pe, SERVER6, 1232, count=2))) <= 1500
    assert pe.drops() == {}


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_it_answers_from_behind_a_policy_under_rp_filter(pe, mode):
    ping = IP(src=SERVER4, dst="203.0.113.1") / ICMP(id=7)
    setting = "> /proc/sys/net/ipv4/conf/all/rp_filter"
    with pe.changed(f"echo {mode} {setting}", f"echo 0 {setting}"):
        for packet in (ping, srv6([DT46], PSID, inner=ping)) * 2:
            (reply,) = pe.once(packet, "east")
            assert (reply[SRH].payload.src, reply[ICMP].type) == ("203.0.113.1", 0)


def test_a_strict_rp_filter_still_refuses_a_steered_source_on_the_wrong_port(pe):
    setting = "> /proc/sys/net/ipv4/conf/all/rp_filter"
    with pe.changed(f"echo 1 {setting}", f"echo 0 {setting}"):
        assert pe.discards(IP(src=SERVER4, dst="203.0.113.1") / ICMP(id=7))


def test_a_strict_rp_filter_lets_linux_forward_from_a_steered_source(pe):
    setting = "> /proc/sys/net/ipv4/conf/all/rp_filter"
    back = udp(4, src=SERVER4, dst="192.0.2.10")
    with pe.changed(f"echo 1 {setting}", f"echo 0 {setting}"):
        for packet in (back, srv6([DT46], PSID, inner=back)):
            assert pe.carries(packet, "east", "west").ttl == 63
