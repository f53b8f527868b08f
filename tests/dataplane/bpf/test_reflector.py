"""The two-way reflector on the wire. With PSID_FUZZ_SECONDS set, fresh TLVs for that long."""

import os
import random
import socket
import struct
import time

import pytest
from scapy.contrib.stamp import ErrorEstimate
from scapy.contrib.stamp import STAMPSessionReflectorTestUnauthenticated as Reply
from scapy.contrib.stamp import STAMPSessionSenderTestUnauthenticated as Probe
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.packet import Raw

from psid_agent.dataplane.plan import probe_packets
from psid_agent.instance import write_private
from psid_agent.model import documents
from psid_agent.model.addresses import Address
from tests.rig import stamp, tshark
from tests.rig.commands import psid
from tests.rig.documents import policy
from tests.rig.packets import (
    CLIENT4,
    DT46,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SOURCE,
    SRH,
    UPSTREAM,
    srv6,
    stack,
    udp4,
)
from tests.rig.stamp import KEY, I, M, U, age_of, has_right_checksum, payload_of, signed, tlv
from tests.rig.waiting import eventually

SECONDS = float(os.environ.get("PSID_FUZZ_SECONDS", 0))
OWN4 = "203.0.113.1"
V4, V6 = IP(src=CLIENT4, dst=OWN4, ttl=61), IPv6(src=UPSTREAM, dst=SOURCE, hlim=61)
BY_SOCKET = V6 / IPv6ExtHdrDestOpt()
BASE = bytes(Probe(seq=7, ssid=9, ts=3_900_000_000))
SIGNED_START = struct.pack("!I12x8sHH", 7, b"the time", 1, 9)
KEYED = {"profile": {"name": "keyed", "key": KEY}, "key_profile": "keyed"}
BINDING = "2001:db8:c:b51d::"
BACK = policy("back", [], [NEXT, FAR], FAR_PSID) | {"binding_sid": BINDING}


def reflect(router, profile=None, others=None, **reflector):
    reflector = {"allow": ["192.0.2.0/24", "2001:db8:a::/48"]} | reflector
    router.configure(stamp={"profile": profile, "reflector": reflector}, **others or {})


def probe(payload=BASE, header=V6, **udp):
    return header / UDP(**{"sport": 50000, "dport": 862} | udp) / Raw(bytes(payload))


def ask(router, *sent, wire="west"):
    router.west.send(*sent)
    wire = getattr(router, wire)
    replies = eventually(lambda: wire.receive(1, moment=0))  # the socket's process has to start
    assert len(replies) == 1, list(map(repr, replies))
    return replies[0]


def counted(router):
    return {name: n for name, n in documents.reflections(router.state("<stamp/>")) if n}


@pytest.mark.parametrize("form", ["ntp", "ptp"])
def test_a_reply_has_the_fields_of_rfc_8762_in_the_sender_s_format(router, form):
    reflect(router)
    sent = bytes(
        Probe(seq=7, ssid=9, ts=1234, err_estimate=ErrorEstimate(Z=form == "ptp", scale=5))
    )
    marked4, marked6 = V4.copy(), V6.copy()
    marked4.tos = marked6.tc = 46 << 2 | 1
    for header in (marked4, marked6, marked6 / IPv6ExtHdrDestOpt()):
        out = ask(router, probe(sent, header))
        assert (out.src, out.dst, out.sport, out.dport) == (header.dst, header.src, 862, 50000)
        assert ((out.tos, out.ttl) if IP in out else (out.tc, out.hlim)) == (46 << 2, 255)
        reply, octets = out[Reply], payload_of(out)
        assert (reply.seq, reply.ssid, reply.seq_sender, reply.ttl_sender) == (7, 9, 7, 61)
        assert (len(octets), octets[28:38], reply.mbz1, reply.mbz2) == (44, sent[4:14], 0, 0)
        assert (form == "ptp") == reply.err_estimate.Z
        assert octets[16:24] <= octets[4:12]
        assert all(0 <= age_of(octets[at : at + 8], form) < 30 for at in (4, 16))
        assert has_right_checksum(out)
    assert counted(router) == {"reflected": 3}


def test_tshark_reads_the_reply(xdp_router):
    reflect(xdp_router)
    frame = xdp_router.west.frame(ask(xdp_router, probe(header=V4)))
    names = [f"twamp.test.{name}" for name in ("seq_number", "sender_seq_number", "sender_ttl")]
    names += ["ip.checksum.status", "udp.checksum.status"]
    options = "-dudp.port==862,twamp.test", "-oip.check_checksum:1", "-oudp.check_checksum:1"
    found = tshark.fields(frame, *names, options=[o.replace(":1", ":TRUE") for o in options])
    assert list(found.values()) == [["7"], ["7"], ["61"], ["1"], ["1"]]


def test_it_is_off_by_default_and_answers_only_its_prefixes_on_its_port(router):
    assert UDP not in ask(router, probe())  # but Linux's Port Unreachable
    reflect(router, allow=["192.0.2.0/24"], port=20001)
    router.west.send(probe(dport=20001), probe(header=BY_SOCKET, dport=20001))
    eventually(lambda: counted(router) == {"not-allowed": 2})
    assert ask(router, probe(header=V4, dport=20001)).sport == 20001
    assert UDP not in ask(router, probe())
    passing = probe(header=IP(src=CLIENT4, dst="198.51.100.1"), dport=20001)
    assert payload_of(router.forward(passing)) == BASE
    router.edit(stamp={"reflector": {"operation": "delete"}})
    assert UDP not in ask(router, probe(header=V4, dport=20001))
    assert "reflector" not in router.state("<stamp/>")["stamp"]


def test_twamp_light_gets_the_base_packet_or_its_own_length(router):
    reflect(router)
    for header in (V4, V6, BY_SOCKET):
        for length in (14, 15, 41, 45, 46, 47, 48, 1401):
            octets = payload_of(out := ask(router, probe(BASE[:14].ljust(length, b"\0"), header)))
            assert (len(octets), octets[24:38]) == (max(length, 44), BASE[:14])
            assert not any(octets[14:16] + octets[41:])
            assert has_right_checksum(out)
    padded = router.west.frame(probe(BASE[:14], V4)) + b"junk"
    assert payload_of(ask(router, padded))[14:16] == bytes(2)


def test_what_is_no_probe_gets_no_answer(router):
    reflect(router)
    ours = payload_of(ask(router, probe()))
    router.west.send(
        *(probe(BASE[:length], each) for length in (0, 13) for each in (V4, V6, BY_SOCKET)),
        probe(bytes(24) + ours[:14] + bytes(6), sport=862),  # from another reflector
        *(probe(chksum=1), probe(chksum=0), probe(len=60)),
        probe(header=IP(src=CLIENT4, dst=OWN4, chksum=1)),
        probe(header=IP(src=CLIENT4, dst="192.0.2.255")),
    )
    assert ask(router, probe(header=BY_SOCKET))[Reply].seq == 7
    assert counted(router) == {"reflected": 2, "malformed": 7}


def test_a_stateful_reflector_numbers_the_replies_of_each_session(router):
    def number(sequence, ssid=1, **rest):
        return ask(router, probe(Probe(seq=sequence, ssid=ssid), **rest))[Reply].seq

    reflect(router, mode="stateful")
    assert [number(0), number(5), number(6, header=BY_SOCKET), number(9)] == [0, 1, 2, 3]
    assert [number(0, 2), number(0, sport=50001), number(0, header=V4), number(10)] == [0, 0, 0, 4]
    assert [number(0), number(1)] == [0, 1]


def test_fragmented_and_link_local_probes_are_answered(router):
    reflect(router, allow=["192.0.2.0/24", "fe80::/10"])
    padding = tlv(stamp.PADDING, bytes(range(200)))
    out = ask(router, *fragment(probe(BASE + padding, V4), 128))
    assert payload_of(out)[44:] == b"\0" + padding[1:]
    on_link = IPv6(src=router.west.node.link_local, dst=router.node.link_local)
    assert ask(router, probe(header=on_link)).src == on_link.dst


def test_a_probe_that_comes_out_of_a_segment_list_is_answered(xdp_router):
    reflect(xdp_router, others={"mpls": {"local_label": {"label": 16003, "action": "pop"}}})
    for inner in (probe(), probe(header=V4)):
        for sent in (srv6([DT46], inner=inner), stack(16003, inner=inner)):
            out = ask(xdp_router, sent)
            assert (out.dst, out[Reply].seq, has_right_checksum(out)) == (inner.src, 7, True)


def test_a_policy_that_steers_the_sender_s_address_carries_the_reply(router):
    reflect(router, others={"policy": BACK | {"prefix": f"{UPSTREAM}/128"}})
    out = ask(router, probe(), wire="east")
    assert (out.dst, out[SRH].payload.dst, out[Reply].ttl_sender) == (NEXT, UPSTREAM, 61)


PAD, ODD = tlv(stamp.PADDING, b"pad"), tlv(99, b"what")
TLVS = {
    "padding": (PAD, b"\0" + PAD[1:]),
    "unknown": (tlv(99, b"what", flags=M | 1) + PAD, ODD + b"\0" + PAD[1:]),
    "an HMAC without a key": (tlv(stamp.HMAC, bytes(16)),) * 2,
    "too long": (ODD + tlv(1, PAD, length=8), ODD + tlv(1, PAD, M, length=8)),
    "half a header": (ODD + b"\x80\x01", ODD + b"\x40\x01"),
    "the wrong length for its type": (tlv(5, bytes(8)) + PAD, tlv(5, bytes(8), M) + PAD),
    "a measurement of no PSID": (tlv(5, bytes(12)),) * 2,
    "an empty return path": (tlv(10), tlv(10, flags=M)),
    "half a SID": (tlv(10, tlv(4, bytes(8))), tlv(10, tlv(4, bytes(8), M), M)),
    "a return address": (tlv(10, tlv(2, Address.parse(FAR))),) * 2,
    "a reply on the same link": (tlv(10, tlv(1, (1).to_bytes(4))),) * 2,
    "segments that are not configured": (stamp.return_path(FAR, NEXT),) * 2,
}


def test_tlvs_come_back_with_the_flags_of_rfc_8972(router):
    reflect(router, others={"policy": BACK})
    for name, (sent, expected) in TLVS.items():
        for header in (V4, BY_SOCKET):
            out = ask(router, probe(BASE + sent, header))
            assert (payload_of(out)[44:], has_right_checksum(out)) == (expected, True), name
    router.west.send(probe(BASE + tlv(10, tlv(1, bytes(4)))))
    assert eventually(lambda: "no-reply-requested" in (now := counted(router)) and now) == {
        "reflected": 2 * len(TLVS),
        "no-reply-requested": 1,
        "unrecognized-tlvs": 16,
        "malformed-tlvs": 10,
        "return-path-refused": 8,
    }
    assert router.west.receive() == []


def test_a_return_path_is_named_by_its_segments_its_psid_or_its_binding_sid(router):
    reflect(router, others={"policy": BACK})
    for name in ([NEXT, FAR], [FAR_PSID], [NEXT, FAR, FAR_PSID], [BINDING]):
        for header in (V4, V6, BY_SOCKET):
            out = ask(router, probe(BASE + stamp.return_path(*name), header), wire="east")
            assert (out.dst, out[SRH].addresses) == (NEXT, [FAR, NEXT])
            assert (out[SRH].payload.dst, has_right_checksum(out)) == (header.src, True)
            assert payload_of(out)[44:] == stamp.return_path(*name, flags=0)
    assert not any(each.packets for each in router.sent().values())


def test_a_return_path_of_labels_is_followed_unless_its_psid_is_that_of_two(xdp_router):
    hop = {"interface": "to-east", "address": "fe80::3"}
    swap = {"label": 16004, "action": "swap", "out_label": 16004, "next_hop": hop}
    lists = [policy(name, [], [16004, last], 15900) for name, last in (("a", 17), ("b", 18))]
    reflect(xdp_router, others={"policy": lists, "mpls": {"local_label": swap}})
    for name in ([16004, 18], [16004, 18, 15900]):
        out = bytes(ask(xdp_router, probe(BASE + stamp.return_path(*name)), wire="east"))
        assert [word >> 12 for word in struct.unpack_from("!2I", out)] == [16004, 18]
        assert IPv6(out[8:])[Reply].seq == 7
    assert payload_of(ask(xdp_router, probe(BASE + stamp.return_path(15900))))[44] == U


def measurement(psid):
    check = bytes([0, 1, 0, 0]) + Address.parse(DT46) + Address.parse(psid) + bytes(16)
    return tlv(stamp.CHECK, check) + tlv(stamp.MEASUREMENT, struct.pack("!III", 77, 0, 0))


def test_direct_measurement_has_the_counts_of_the_psid_and_of_the_return_path(router):
    reflect(router, others={"policy": BACK | {"prefix": "10.0.0.0/8"}})
    router.west.send(*[srv6([DT46], PSID)] * 5, *[udp4(dst="10.0.0.1")] * 3)
    router.east.receive(8)
    sent = probe(BASE + stamp.return_path(FAR_PSID) + measurement(PSID))
    expected = tlv(stamp.MEASUREMENT, struct.pack("!III", 77, 5, 3), flags=0)
    assert payload_of(ask(router, sent, wire="east"))[-16:] == expected
    assert payload_of(ask(router, probe(BASE + measurement(FAR_PSID))))[-16] == U


def test_a_sender_outside_the_domain_gets_no_return_path_and_learns_of_no_psid(router):
    ports = [{"name": "to-west", "role": "edge"}, {"name": "to-east"}]
    reflect(router, others={"policy": BACK, "interface": ports})
    asked = stamp.return_path(FAR_PSID) + measurement(PSID)
    for header in (V4, IP(src=CLIENT4, dst=OWN4, options=b"\1\1\1\1")):
        assert payload_of(ask(router, probe(BASE + asked, header)))[44:] == asked


def test_with_a_key_only_authentic_probes_are_answered_and_replies_are_signed(router):
    reflect(router, mode="stateful", **KEYED)
    good = signed(bytes(4) + SIGNED_START[4:])
    forged = BASE, good[:-1], signed(SIGNED_START, key=KEY.upper()), b"\1" + good[1:]
    ask(router, probe(good))
    octets = payload_of(ask(router, *map(probe, forged), probe(signed(SIGNED_START))))
    assert octets == signed(octets[:96])
    fields = struct.unpack("!I12x8s2xH4x8s8xI12x10s6xB15x", octets[:96])
    assert (fields[0], fields[2], *fields[4:]) == (1, 9, 7, SIGNED_START[16:26], 61)
    assert 0 <= age_of(fields[1], "ntp") <= age_of(fields[3], "ntp") < 30
    assert counted(router) == {"reflected": 2, "authentication-failed": 4}


def test_the_tlvs_of_an_authenticated_probe_need_their_own_hmac(xdp_router):
    reflect(router := xdp_router, others={"policy": BACK}, **KEYED)
    sent = signed(SIGNED_START, stamp.return_path(FAR_PSID))
    octets = payload_of(ask(router, probe(sent + PAD, V4), wire="east"))
    answered = stamp.return_path(FAR_PSID, flags=0)
    assert octets == signed(octets[:96], answered, flags=0) + b"\0" + PAD[1:]
    assert payload_of(ask(router, probe(signed(SIGNED_START) + PAD)))[112] == 0
    for unsound in (sent[:-20], sent[:-1] + bytes([sent[-1] ^ 1]), sent + ODD):
        octets = payload_of(ask(router, probe(unsound)))
        assert (len(octets), octets[112:136]) == (len(unsound), bytes([U | I]) + sent[113:136])


def test_the_key_may_be_in_a_file_and_a_taken_port_is_reported(xdp_router):
    router, place = xdp_router, f"--state-dir={xdp_router.agent.instance.state_dir}"
    write_private(router.agent.instance.keys / "peers", KEY.encode())
    with router.node.inside(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.bind(("", 862))
        reflect(router, {"name": "keyed", "key_file": "peers"}, key_profile="keyed")
        assert "port 862: Address already in use" in psid("show", "stamp", place).stdout
    eventually(lambda: "error" not in router.state("<stamp/>")["stamp"]["reflector"])
    assert len(payload_of(ask(router, probe(signed(SIGNED_START))))) == 112
    assert ["reflected", "1"] in map(str.split, psid("show", "stamp", place).stdout.splitlines())


def test_it_answers_and_goes_on_numbering_while_the_agent_is_stopped(own_router):
    reflect(router := own_router, mode="stateful")
    assert ask(router, probe())[Reply].seq == 0
    router.stop()
    assert ask(router, probe(BASE + PAD))[Reply].seq == 1
    router.start()
    assert (ask(router, probe())[Reply].seq, counted(router)) == (2, {"reflected": 3})


def generated_tlvs(chance, depth=0):
    parts = []
    for _ in range(chance.randrange(1, 5)):
        kind = chance.choice([0, 1, 2, 3, 4, 5, 8, 10, 10, 240, chance.randrange(256)])
        value = chance.randbytes(chance.choice([0, 1, 4, 12, 16, 52, chance.randrange(40)]))
        if kind == stamp.RETURN_PATH and not depth:
            value = generated_tlvs(chance, 1)
        length = len(value) if chance.random() < 0.9 else chance.choice([0, 3, 200, 65535])
        parts.append(struct.pack("!BBH", chance.choice([U, U, 0, 255]), kind, length) + value)
    whole = b"".join(parts)
    return whole[: chance.randrange(len(whole))] if chance.random() < 0.2 else whole[:1300]


def assert_only_answered(sent, back):
    """Nothing changes but flags, and the fields that a known TLV has for its answer."""
    assert len(back) == len(sent)
    while any(sent[:4] if len(sent) >= 4 else sent[:1]):
        end = 4 + int.from_bytes(sent[2:4])
        if end > len(sent) or back[0] == M:
            assert back[0] == M
            assert end > len(sent) or sent[1] in (stamp.MEASUREMENT, stamp.RETURN_PATH)
            start = end if end <= len(sent) else 1
            sent, back = sent[start:], back[start:]
            break
        if sent[1] in (stamp.MEASUREMENT, stamp.RETURN_PATH, stamp.CHECK):
            assert (back[0] in (0, U), back[1:4]) == (True, sent[1:4])
        else:
            assert (back[0], back[1:end]) == (0 if sent[1] == stamp.PADDING else U, sent[1:end])
        sent, back = sent[end:], back[end:]
    assert back == sent


@pytest.mark.timeout(SECONDS + 180)
def test_generated_tlvs_get_one_reply_of_their_own_length_or_ask_for_none(router):
    reflect(router)
    seed = time.time_ns() if SECONDS else 1
    print(f"seed {seed}")
    chance, until, rounds = random.Random(seed), time.monotonic() + SECONDS / 2, 0
    ends, ethernet = (Address.parse(UPSTREAM), Address.parse(SOURCE)), router.west.frame(V6)[:14]
    ask(router, probe(header=BY_SOCKET))
    replies = 1
    while rounds < 40 or time.monotonic() < until:
        cases = [generated_tlvs(chance) for _ in range(50)]
        for number, tlvs in enumerate([*cases, b"", b""]):
            payload = number.to_bytes(4) + BASE[4:] + tlvs
            packet = probe_packets.datagram(ends, (50000, 862), 0, payload)
            if number % 2:  # a Destination Options header sends it to the socket
                start = packet[:4] + struct.pack("!HB", len(packet) - 32, 60) + packet[7:40]
                packet = start + bytes([17, 0, 1, 4, 0, 0, 0, 0]) + packet[40:]
            router.west.send(ethernet + packet)
        back = {}
        while not {50, 51} <= back.keys():
            frames = router.west.raw(1, moment=0)
            assert frames, "the reflector has stopped"
            back |= {int.from_bytes(f[62:66]): f[54:] for f in frames if f[20] == 17}
        for number, udp in back.items():
            assert_only_answered([*cases, b"", b""][number], udp[8 + 44 :])
            assert probe_packets.datagram(ends[::-1], (862, 50000), 0, udp[8:])[40:] == udp
        rounds, replies = rounds + 1, replies + len(back)
    found = counted(router)
    assert (found["reflected"], found.get("no-reply-requested", 0)) == (
        replies,
        1 + 52 * rounds - replies,
    )
    assert min(found["malformed-tlvs"], found["return-path-refused"]) > rounds
