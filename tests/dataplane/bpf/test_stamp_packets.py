"""Probes on the wire: scapy reads the sender's, and makes the reflector's."""

import hmac
import struct
import time

import pytest
from scapy.contrib.mpls import MPLS
from scapy.contrib.stamp import STAMPSessionSenderTestUnauthenticated as Stamp
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.packet import Raw
from scapy.utils import checksum

from psid_agent.model import documents
from psid_agent.model.addresses import Address
from tests.rig import stamp as rfc
from tests.rig import tshark
from tests.rig.documents import policy, sid
from tests.rig.packets import FAR, FAR_PSID, NEXT, SOURCE, SRH, srv6, stack
from tests.rig.stamp import KEY, age_of, has_right_checksum, payload_of
from tests.rig.waiting import eventually

TSF, FAR_TSF, HOME, LABEL = "2001:db8:c:75f::", "2001:db8:e:75f::", "2001:db8:9::1", 31000
EAST = {"interface": "to-east", "address": "fe80::3"}


def probe(header=None, payload=None, **udp):
    header = IPv6(src=HOME, dst=HOME) if header is None else header
    return header / UDP(sport=50000, dport=862, **udp) / (payload or Stamp(seq=7, ssid=9))


def assert_stamped(sent, out, offset=16, form="ptp"):
    before, after = payload_of(sent), payload_of(out)
    assert 0 <= age_of(after[offset : offset + 8], form) < 3
    assert after[:offset] + after[offset + 8 :] == before[:offset] + before[offset + 8 :]
    assert has_right_checksum(out)


@pytest.mark.parametrize(("offset", "form"), [(16, "ptp"), (32, "ntp"), (21, "ptp"), (36, "ptp")])
def test_end_tsf_stamps_and_goes_on_by_the_next_segment_or_the_inner_header(router, offset, form):
    timestamp = {"offset": offset, "format": form}
    router.configure(srv6={"local_sid": sid(TSF, "end-tsf", timestamp=timestamp)})
    for sent in (probe(), probe(IP(src="198.51.100.1", dst="198.51.100.1"))):
        onward = router.forward(srv6([TSF, NEXT], inner=sent))
        assert (onward.dst, onward[SRH].segleft) == (NEXT, 0)
        assert_stamped(sent, onward, offset, form)
        routed = router.forward(srv6([TSF], inner=sent))
        assert routed.dst == sent.dst
        assert_stamped(sent, routed, offset, form)


def test_udp_may_follow_the_srh_and_ipv4_may_go_without_a_checksum(router):
    router.configure(srv6={"local_sid": sid(TSF, "end-tsf")})
    sent = srv6([TSF, NEXT], inner=UDP(sport=1, dport=862) / Stamp())
    before, after = (bytes(each)[-52:] for each in (sent, router.forward(sent)))
    assert (0 <= age_of(after[24:32], "ptp") < 3, checksum(after)) == (True, checksum(before))
    out = router.forward(
        srv6([TSF], inner=probe(IP(src="198.51.100.1", dst="198.51.100.1"), chksum=0))
    )
    assert (out[UDP].chksum, payload_of(out)[16:24] != bytes(8)) == (0, True)


def test_what_has_no_room_for_t2_goes_on_unchanged_and_is_counted(router):
    router.configure(srv6={"local_sid": sid(TSF, "end-tsf")})
    unfit = [
        probe(payload=Raw(bytes(23))),
        probe(len=2000),
        IPv6(src=HOME, dst=HOME, nh=6) / Raw(bytes(64)),
        probe(IPv6(src=HOME, dst=HOME) / IPv6ExtHdrDestOpt()),
        probe(IP(src="198.51.100.1", dst="198.51.100.1", flags="MF")),
    ]
    for inner in unfit:
        assert bytes(router.forward(srv6([TSF, NEXT], inner=inner))).endswith(bytes(inner))
    assert router.drops() == {"not-timestamped": len(unfit)}


def test_the_timestamp_label_stamps_pops_and_goes_on(xdp_router):
    swap = {"label": 16001, "action": "swap", "out_label": 16001, "next_hop": EAST}
    xdp_router.configure(mpls={"local_label": [{"label": LABEL, "action": "timestamp"}, swap]})
    sent = probe()
    for labels in ((15, LABEL), (LABEL,)):
        assert_stamped(sent, xdp_router.forward(stack(*labels, inner=sent)))
    out = xdp_router.forward(stack(15, LABEL, 16001, inner=sent))
    assert (out[MPLS].label, out[MPLS].s) == (16001, 1)
    assert_stamped(sent, IPv6(bytes(out)[4:]))
    assert xdp_router.swallows(stack(15, 16001, inner=sent))
    assert xdp_router.drops() == {"unknown-label": 1}


def first_probes(router, profile, segments=(NEXT, FAR), **session):
    swap = {"label": 16004, "action": "swap", "out_label": 16004, "next_hop": EAST}
    router.configure(
        mpls={"local_label": swap} if segments[0] == 16004 else None,
        policy=policy("p", [], segments, FAR_PSID if segments[0] == NEXT else None),
        stamp={
            "profile": {"name": "f", "interval": 100, **profile},
            "session": {"name": "s", "policy": "p", "profile": "f", **session},
        },
    )
    found = router.east.receive(2)[:2]
    router.configure()
    return found


@pytest.mark.parametrize("form", ["ptp", "ntp"])
def test_scapy_reads_our_probes(router, form):
    profile = {"dscp": 46, "padding": 1001, "timestamp": {"format": form}}
    first, second = first_probes(router, profile, reflector=FAR_TSF)

    assert (first.dst, first[SRH].addresses, first.tc) == (NEXT, [FAR_TSF, NEXT], 46 << 2)
    assert (first[SRH].payload.src, first[SRH].payload.dst) == (SOURCE, SOURCE)
    stamp = first[Stamp]
    assert (second[Stamp].seq, second[Stamp].ssid) == (stamp.seq + 1, stamp.ssid)
    assert stamp.ssid != 0
    assert (stamp.err_estimate.Z, stamp.err_estimate.multiplier) == (form == "ptp", 1)
    assert 0 <= age_of(payload_of(first)[4:12], form) < 5
    assert [(tlv.type, tlv.len) for tlv in stamp.tlv_objects] == [(240, 52), (1, 1001)]
    assert payload_of(first)[16:44] == bytes(28)
    assert payload_of(first)[52:84] == Address.parse(FAR) + Address.parse(FAR_PSID)
    assert payload_of(first)[100:] == b"\x80\x01\x03\xe9" + bytes(1001)
    assert has_right_checksum(first)


def test_an_mpls_probe_has_the_timestamp_label_between_the_two_ways(xdp_router):
    back = {"index": 1, "label": 16001}
    session = {"reflector": LABEL, "reverse_segment": back, "source_address": "203.0.113.1"}
    first, _ = first_probes(xdp_router, {}, [16004], **session)
    words = struct.unpack_from("!4I", bytes(first))
    assert [(word >> 12, word >> 8 & 1) for word in words] == [
        (16004, 0),
        (15, 0),
        (LABEL, 0),
        (16001, 1),
    ]
    inner = IP(bytes(first)[16:])
    assert (inner.src, inner.dst, Stamp in inner) == ("203.0.113.1", "203.0.113.1", True)
    assert has_right_checksum(inner)
    checksum = inner.chksum
    del inner.chksum
    assert IP(bytes(inner)).chksum == checksum


def test_an_authenticated_probe_has_the_hmac_of_rfc_8762(xdp_router):
    first, _ = first_probes(xdp_router, {"key": KEY}, reflector=FAR_TSF)
    payload = payload_of(first)
    assert payload[96:112] == hmac.digest(KEY.encode(), payload[:96], "sha256")[:16]
    assert 0 <= age_of(payload[16:24], "ptp") < 5
    assert payload[4:16] + payload[28:96] == bytes(80)
    assert has_right_checksum(first)


PEER = "2001:db8:e::1"
TWO_WAY = {"mode": "two-way", "reflector_address": PEER}


def test_scapy_and_tshark_read_a_two_way_probe_and_its_tlvs(router):
    back = [{"index": 1, "sid": NEXT}, {"index": 2, "sid": HOME}]
    first, _ = first_probes(
        router, {"padding": 3}, **TWO_WAY, reverse_segment=back, direct_measurement=True
    )
    inner, stamp = first[SRH].payload, first[Stamp]
    assert (first[SRH].addresses, inner.src, inner.dst) == ([FAR, NEXT], SOURCE, PEER)
    assert (inner.hlim, inner.sport, inner.dport) == (255, stamp.ssid, 862)
    tlvs = rfc.return_path(NEXT, HOME), rfc.tlv(5, bytes(12)), rfc.tlv(1, bytes(3))
    assert tuple(map(bytes, stamp.tlv_objects[1:])) == tlvs
    names = "twamp.test.seq_number", "udp.checksum.status"
    options = "-dudp.port==862,twamp.test", "-oudp.check_checksum:TRUE"
    found = tshark.fields(router.east.frame(first), *names, options=options)
    assert list(found.values()) == [[str(stamp.seq)], ["1"]]


def test_a_two_way_probe_with_labels_and_a_key_has_both_hmacs(xdp_router):
    session = {"source_address": "203.0.113.1", "reflector_address": "198.51.100.1"}
    session |= {"mode": "two-way", "reflector_port": 2000, "reverse_binding_sid": 32000}
    first, _ = first_probes(xdp_router, {"key": KEY}, [16004], **session)
    inner = IP(bytes(first)[4:])
    payload = payload_of(inner)
    assert (first[MPLS].s, inner.dst, inner.dport) == (1, "198.51.100.1", 2000)
    assert payload == rfc.signed(payload[:96], payload[112:-20])
    assert payload[-32:-20] == rfc.tlv(10, rfc.tlv(3, (32000 << 12 | 0x1FF).to_bytes(4)))
    assert has_right_checksum(inner)


def answered(router, profile, *answers):
    """The state of a session after each function has made the reply to one of its probes."""
    router.configure(
        policy=policy("p", [], [NEXT, FAR], FAR_PSID) | {"endpoint": PEER},
        stamp={
            "profile": {"name": "f", "interval": 100, "timeout": 60_000, **profile},
            "session": {"name": "s", "policy": "p", "profile": "f", "mode": "two-way"}
            | {"direct_measurement": True},
        },
    )
    for answer in answers:
        sent = eventually(lambda: [each for each in router.east.receive(1) if SRH in each])[-1]
        ports = UDP(sport=862, dport=sent.sport)
        router.east.send(IPv6(src=PEER, dst=SOURCE) / ports / Raw(answer(payload_of(sent))))

    def state():
        ((*_, entry),) = documents.probed(router.state("<stamp/>"))
        return entry["status"] == "up" and entry

    return eventually(state)


def test_a_twamp_light_reflector_s_short_reply_with_no_ssid_counts(router):
    def light(sent):
        now = (int((time.time() + rfc.NTP_EPOCH) * 2**32)).to_bytes(8)
        return bytes(4) + now + b"\0\1\0\0" + now + sent[:14]

    entry = answered(router, {}, lambda sent: light(sent)[:-1], light)
    figures = entry["statistics"]
    assert (figures["received"], entry["reflector-synchronized"]) == ("1", False)
    assert {"one-way", "backward", "round-trip"} <= figures.keys()
    assert not {"traffic", "lost-forward"} & figures.keys()
    assert router.drops() == {"malformed": 1}


@pytest.mark.parametrize("are_signed", [True, False])
def test_an_authenticated_reply_and_its_tlvs_count_only_with_their_hmacs(xdp_router, are_signed):
    def reply(sent, key=KEY):
        start = sent[:32] + sent[16:24] + bytes(8) + sent[:26]
        whole = rfc.signed(start, sent[112:168] + rfc.tlv(5, bytes(12), 0), key, flags=0)
        return whole if are_signed else whole[:-16] + bytes(16)

    forgeries = lambda sent: reply(sent, KEY.upper()), lambda sent: reply(sent)[:44]
    figures = answered(xdp_router, {"key": KEY}, *forgeries, reply)["statistics"]
    assert (figures["received"], figures["authentication-failed"]) == ("1", "2")
    assert ("traffic" in figures) == are_signed
