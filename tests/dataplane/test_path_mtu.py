"""A path's MTU is learned from the core's Packet Too Big (RFC 2473, sections 6.7 and 8)."""

import itertools
import time

import pytest
from scapy.layers.inet6 import ICMPv6PacketTooBig, ICMPv6TimeExceeded, IPv6

from psid_agent.dataplane.ebpf import layout
from psid_agent.lab import topologies, traffic
from psid_agent.model import documents
from tests.rig import maps
from tests.rig.documents import document, policy
from tests.rig.packets import DT46, END, FAR, FAR_PSID, NEXT, SERVER6, SOURCE, SRH, srv6
from tests.rig.provider_edge import OVERHEAD, STEERED, error_in, udp
from tests.rig.waiting import eventually

CORE_ROUTER = "2001:db8:d::1"


@pytest.fixture
def pe(pe):
    yield pe
    pe.configure()  # or the next test's list, being the same, would keep what this one has learned


def too_big(quoted, mtu=1400, dst=SOURCE, **fields):
    message = ICMPv6PacketTooBig(mtu=mtu, **fields)
    return IPv6(src=CORE_ROUTER, dst=dst) / message / bytes(quoted)[:1232]


def tell(pe, packet, into="east"):
    pe.wires[into].send(packet)
    for wire in pe.wires.values():
        wire.raw()


def shown(state):
    return [entry.get("path-mtu") for *_, entry in documents.segment_lists(state)]


def learned(pe):
    return shown(pe.state("<policy/>"))


def steer(pe, segments, psid=None, **rest):
    pe.configure(policy=policy("p", STEERED["prefix"], segments, psid, **rest))


def test_the_sender_is_told_what_the_core_told_us_less_our_headers(pe):
    sent = pe.carries(udp(6, 1400))
    assert learned(pe) == [None]
    tell(pe, too_big(sent))
    room = 1400 - OVERHEAD
    assert learned(pe) == [1400]
    assert error_in(pe.answers(udp(6, room + 1))) == (2, 0, room)
    assert error_in(pe.answers(udp(4, room + 1, flags="DF"))) == (3, 4, room)
    assert [len(pe.carries(udp(version, room))) for version in (4, 6)] == [1400, 1400]
    assert max(map(len, pe.twice(udp(4, room + 1), count=2))) <= 1400
    assert pe.drops() == {"too-big": 4}


def test_a_packet_is_recognised_further_along_its_path_and_only_its_own_list_learns(pe):
    pe.edit(policy=policy("q", ["198.18.0.0/24"], ["2001:db8:d:2::", FAR], FAR_PSID))
    sent = pe.carries(udp(4, 1400))
    sent.dst, sent[SRH].segleft, sent.hlim = FAR, 0, 60
    tell(pe, too_big(sent))
    assert learned(pe) == [1400, None]
    assert len(pe.carries(udp(4, 1400, dst="198.18.0.1"))) == 1400 + OVERHEAD


def test_lists_that_a_quote_cannot_tell_apart_both_learn(pe):
    firsts = {"198.51.100.0/24": NEXT, "198.18.0.0/24": "2001:db8:d:2::"}
    pe.configure(
        policy=[policy(sid, [to], [sid, FAR], FAR_PSID, reduced=True) for to, sid in firsts.items()]
    )
    tell(pe, too_big(pe.carries(udp(4, 1400))))
    assert learned(pe) == [1400, 1400]


def test_the_mtu_only_falls_and_is_forgotten_in_time(pe):
    sent = pe.carries(udp(6, 1400))
    for mtu, expected in ((1450, 1450), (1400, 1400), (1440, 1400)):
        tell(pe, too_big(sent, mtu))
        assert learned(pe) == [expected]
    pe.answers(udp(6, 1400))

    table = maps.pinned(pe, "path_mtus")
    ((key, value),) = table.items()
    left = layout.unpack("path_mtu", value).expires_at - time.monotonic_ns()
    assert 400e9 < left <= 600e9
    table.set(key, layout.pack("path_mtu", mtu=1400, expires_at=time.monotonic_ns() + 10**8))
    eventually(lambda: learned(pe) == [None])
    time.sleep(0.02)  # the programs' clock is coarse
    assert len(pe.carries(udp(6, 1400))) == 1400 + OVERHEAD


def test_a_message_about_a_packet_that_we_could_not_have_sent_is_ignored(pe):
    sent = pe.carries(udp(6, 1400))

    def altered(**fields):
        copy = sent.copy()
        for name, value in fields.items():
            setattr(copy, name, value)
        return copy

    forged = {
        "another source": too_big(altered(src="2001:db8:a::1")),
        "another PSID": too_big(altered(addresses=[FAR, NEXT, "2001:db8:e:f002::"])),
        "other segments": too_big(altered(addresses=[FAR, END, FAR_PSID])),
        "no tunnel": too_big(udp(6, 1496, src=SOURCE, dst=FAR)),
        "a packet that fits": too_big(sent, 1496),
        "an MTU that IPv6 forbids": too_big(sent, 1279),
        "a quote that ends early": too_big(bytes(sent)[:80]),
        "a bad checksum": too_big(sent, cksum=1),
        "to somebody else": too_big(sent, dst="2001:db8:a::1"),
        "another error": IPv6(src=CORE_ROUTER, dst=SOURCE)
        / ICMPv6TimeExceeded(unused=1400)
        / bytes(sent)[:1232],
        "out of a tunnel": srv6([DT46], inner=too_big(sent)),
    }
    for name, message in forged.items():
        pe.east.send(message)
        pe.west.raw()
        assert learned(pe) == [None], name
    pe.edit(dataplane={"interface": {"name": "to-west", "role": "edge"}})
    tell(pe, too_big(sent), "west")
    assert learned(pe) == [None]
    tell(pe, too_big(bytes(sent)[:151]))
    assert learned(pe) == [1400]


def test_either_psid_of_a_marked_path_is_recognised(pe):
    alternate = "2001:db8:e:f002::"
    steer(pe, [NEXT, FAR], FAR_PSID, alternate_psid=alternate, marking_period=1000)
    (sent,) = pe.once(udp(6, 1400))
    for mtu, psid in ((1450, FAR_PSID), (1400, alternate)):
        sent[SRH].addresses = [FAR, NEXT, psid]
        tell(pe, too_big(sent, mtu))
        assert learned(pe) == [mtu]


def test_a_packet_is_recognised_without_an_srh(pe):
    compressed = {"compression": {"flavor": "next-csid", "block_length": 32}, "reduced": True}
    for segments, options, destination in (
        ([FAR], {"reduced": True}, FAR),
        ([NEXT, "2001:db8:e:e001::"], {}, "2001:db8:e:e001::"),  # PSP has removed it
        (["2001:db8:d::", "2001:db8:e::", "2001:db8:f:e000::"], compressed, "2001:db8:e:f:e000::"),
    ):
        steer(pe, segments, **options)
        tell(pe, too_big(IPv6(src=SOURCE, dst=destination) / udp(6, 1400)))
        assert learned(pe) == [1400], destination


@pytest.mark.parametrize("psid", [FAR_PSID, None])
def test_a_message_about_one_of_our_fragments_counts(pe, psid):
    steer(pe, [FAR], psid, reduced=True)
    tell(pe, too_big(pe.carries(udp(6, 1400)), 1310))
    first, _ = pe.twice(udp(6, 1280), count=2)
    tell(pe, too_big(first, 1280))
    assert max(map(len, pe.twice(udp(6, 1280), count=2))) <= 1280


def test_a_binding_sid_tells_the_headend_before_it(pe):
    bound = "2001:db8:c:b6::"
    pe.edit(policy={"name": "p", "binding_sid": bound})
    tell(pe, too_big(pe.carries(srv6([bound, SERVER6], inner=udp(4, 1300)))))
    error = pe.answers(srv6([bound, SERVER6], inner=udp(4, 1300)))
    assert (error.dst, error_in(error)) == ("2001:db8:a::1", (2, 0, 1400 - OVERHEAD))


def test_bulk_tcp_crosses_a_core_whose_middle_link_is_narrow(lab):
    topologies.line(lab)
    for one, other in itertools.permutations(("transit1", "transit2")):
        lab[one].ip(f"link set to-{other} mtu 1400")
    agents = topologies.start_example(lab, "srv6")
    steps = (("xdp", 1400), ("kernel", 1300), ("xdp", 1280))  # the last two need fragments
    for backend, mtu in steps:
        for one, other in itertools.permutations(("transit1", "transit2")):
            lab[one].ip(f"link set to-{other} mtu {mtu}")
        for agent in agents.values():
            agent.edit(document(dataplane={"backend": backend}))
        for address in ("198.51.100.10", SERVER6):
            traffic.tcp(lab["client"], lab["server"], address, 2_000_000)
        assert shown(agents["headend"].state("<policy/>")) == [None, mtu]  # bronze is idle
