"""Echo requests on the wire: tshark reads the sender's, and scapy makes those for the responder."""

import struct
import time

import pytest
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6
from scapy.packet import Raw

from psid_agent.dataplane.ebpf import layout
from psid_agent.model import limits
from tests.rig import tshark
from tests.rig.documents import policy, psids
from tests.rig.packets import (
    CLIENT4,
    DT46,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SOURCE,
    UPSTREAM,
    srv6,
    stack,
)

NODE, KNOWN, UNRECORDED, ONWARD = 16003, 15001, 15002, 16004
SWAP = {"label": ONWARD, "action": "swap", "out_label": ONWARD}
SWAP["next_hop"] = {"interface": "to-east", "address": "fe80::3"}
PATH = {"psid": KNOWN, "headend": "192.0.2.1", "color": 7, "endpoint": "192.0.2.3"}
DETAILS = {"discriminator": 5, "originator_asn": 64500, "originator_address": "192.0.2.9"}
CHECKED = ["-oudp.check_checksum:TRUE", "-oip.check_checksum:TRUE"]

OF_POLICY = bytes([192, 0, 2, 1, 0, 0, 0, 7, 192, 0, 2, 3])
OF_PATH = OF_POLICY + struct.pack("!B3xI12x4BI", 30, 64500, 192, 0, 2, 9, 5)
OF_LIST = OF_PATH + (2).to_bytes(4)


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def request(kind=49, fec=OF_POLICY, more=b"", mode=2, sequence=1):
    header = struct.pack("!HHBBBBII16x", 1, 1, 1, mode, 0, 0, 77, sequence)
    ip = IP(src=CLIENT4, dst="127.0.0.1", ttl=1, options=[IPOption_Router_Alert()])
    return ip / UDP(sport=40000, dport=3503) / Raw(header + tlv(1, tlv(kind, fec)) + more)


def respond(router, **members):
    mpls = {
        "local_label": [{"label": NODE, "action": "pop"}, SWAP],
        "psid": psids(KNOWN, UNRECORDED),
    }
    router.configure(
        mpls=mpls, oam={"psid_path": PATH | DETAILS | {"segment_list_id": 2}}, **members
    )


def first_request(router, parameters=""):
    router.call("ping", f"<policy>p</policy><count>1</count><timeout>10</timeout>{parameters}")
    return next(frame for frame in router.east.raw(1) if len(frame) > 86)


def test_tshark_reads_an_srv6_request_without_complaint(router):
    router.configure(policy=policy("p", [], [NEXT, FAR], FAR_PSID))
    names = (
        "ipv6.routing.srh.addr",
        "ipv6.routing.srh.flags",
        "icmpv6.type",
        "icmpv6.checksum.status",
    )
    found = tshark.fields(first_request(router), *names, "_ws.expert.severity")
    assert [found[name] for name in names] == [[FAR, NEXT, FAR_PSID], ["0x01"], ["128"], ["1"]]
    assert set(found["_ws.expert.severity"]) == set()


@pytest.mark.parametrize(
    ("path", "source", "kind", "value"),
    [
        (None, SOURCE, 16, (KNOWN << 12).to_bytes(4)),
        (PATH, "192.0.2.1", 49, OF_POLICY),
        (PATH | DETAILS | {"segment_list_id": 2}, "192.0.2.1", 51, OF_LIST),
    ],
)
def test_tshark_reads_an_lsp_ping_without_complaint(xdp_router, path, source, kind, value):
    listed = policy("p", [], [ONWARD], KNOWN, entropy_label=True)
    xdp_router.configure(mpls={"local_label": SWAP}, policy=listed, oam={"psid_path": path})
    frame = first_request(xdp_router, f"<source-address>{source}</source-address><size>401</size>")
    names = "mpls.label", "udp.checksum.status", "mpls_echo.msg_type", "mpls_echo.tlv.fec.type"
    found = tshark.fields(frame, *names, "_ws.expert.message", options=CHECKED)
    assert [found[name] for name in names] == [
        ["16004", "15001", "7", "17"],
        ["1"],
        ["1"],
        [str(kind)],
    ]
    assert [each for each in found["_ws.expert.message"] if "Time To Live" not in each] == []
    assert (tlv(kind, value) in frame, len(frame)) == (True, 14 + 16 + 401)


def test_the_responder_s_return_codes(xdp_router):
    respond(xdp_router)
    cases = [
        ((NODE, KNOWN), {}, 3, 1),
        ((KNOWN,), {"kind": 50, "fec": OF_PATH}, 3, 1),
        ((KNOWN, 7, 99), {"kind": 51, "fec": OF_LIST}, 3, 1),
        ((UNRECORDED, KNOWN), {}, 3, 1),  # a path inside another
        ((NODE,), {"kind": 16, "fec": bytes(4)}, 3, 1),
        ((KNOWN,), {"fec": OF_POLICY[:-1] + b"\4"}, 10, 1),
        ((KNOWN,), {"kind": 50, "fec": OF_POLICY + b"\x0a" + OF_PATH[13:]}, 10, 1),
        ((KNOWN,), {"kind": 51, "fec": OF_PATH + bytes(4)}, 10, 1),
        ((KNOWN,), {"kind": 52, "fec": bytes(36)}, 10, 1),
        ((UNRECORDED,), {}, 10, 1),
        ((KNOWN,), {"fec": OF_POLICY[:8]}, 1, 0),
        ((KNOWN,), {"more": b"\0\5\1\0"}, 1, 0),
        ((KNOWN,), {"more": tlv(999, bytes(4))}, 2, 0),
        ((KNOWN,), {"kind": 1, "fec": bytes(8)}, 4, 1),
        (((ONWARD, 1), KNOWN), {}, 8, 2),
        ((NODE, 15009), {}, 11, 1),
    ]
    xdp_router.west.send(stack(KNOWN, inner=request(mode=1)))  # which asks for no reply
    for number, (labels, fields, _, _) in enumerate(cases):
        xdp_router.west.send(stack(*labels, inner=request(sequence=number, **fields)))
    replies = [bytes(each[UDP]) for each in xdp_router.west.receive(len(cases))]
    found = sorted(struct.unpack_from("!HH8xBxBBII", each)[::-1] for each in replies)
    assert found == [(n, 77, sub, code, 2, 40000, 3503) for n, (*_, code, sub) in enumerate(cases)]
    assert (xdp_router.counted(), xdp_router.drops()) == ({}, {})


def echo():
    return IPv6(bytes(srv6([DT46], PSID, tag=layout.constants.ECHO_TAG, inner=ICMPv6EchoRequest())))


def test_the_responder_is_rate_limited(xdp_router):
    respond(xdp_router)
    for packet in (stack(KNOWN, inner=request()), echo()):
        frame, start = xdp_router.west.frame(packet), time.monotonic()
        xdp_router.west.send(*[frame] * 2000)
        answered = len(xdp_router.west.raw(100, moment=0.2))
        assert 100 <= answered <= limits.ECHO_REPLIES_PER_SECOND * (0.5 + time.monotonic() - start)


def test_the_responder_is_silent_on_an_edge(xdp_router):
    respond(router := xdp_router)
    router.west.send(echo())
    assert [each.dst for each in router.west.receive(1) if ICMPv6EchoReply in each] == [UPSTREAM]
    router.edit(dataplane={"interface": {"name": "to-west", "role": "edge"}})
    router.west.send(echo(), stack(KNOWN, inner=request()))
    assert (router.west.receive(moment=0.2), router.drops()) == ([], {"edge-ingress": 2})
