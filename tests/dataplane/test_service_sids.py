"""A route's service SID follows its policy's segments, and one PSID serves them all."""

import pytest
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6

from tests.rig.documents import path, policy, segment_list
from tests.rig.packets import FAR_PSID, NEXT, P_FLAG, SOURCE, SRH, flags_of, forwarded
from tests.rig.provider_edge import EASTWARD, REMOTE_PREFIXES, TABLES, error_in, outbound
from tests.rig.router import EAST_HOP

SIDS = {"red": "2001:db8:e:10::", "blue": "2001:db8:e:20::"}
CASES = [(name, version) for name in TABLES for version in (4, 6)]
SECOND, SECOND_PSID = "2001:db8:d:2::", "2001:db8:e:f002::"
NODE = "2001:db8:d::"


def serve(pe, chosen, sids=SIDS, **members):
    pe.configure(
        [{"name": f"to-{name}", "tenant": name if name in TABLES else None} for name in pe.wires],
        tenant=[
            {
                "name": name,
                "table": table,
                "route": [
                    {"prefix": prefix, "policy": "p", "service_sid": sids[name]}
                    for prefix in REMOTE_PREFIXES
                ],
            }
            for name, table in TABLES.items()
        ],
        policy=chosen,
        **members,
    )


def headers(packet):
    return packet.dst, packet[SRH].addresses, packet[SRH].segleft


def test_each_tenant_has_its_own_sid_and_one_list_counts_them_all(bare_pe):
    serve(bare_pe, policy("p", [], [NEXT], FAR_PSID))
    for name, version in CASES:
        out = bare_pe.carries(outbound(version), name)
        assert headers(out) == (NEXT, [SIDS[name], NEXT, FAR_PSID], 1)
        assert (flags_of(out), bytes(out[SRH].payload)) == (P_FLAG, forwarded(outbound(version)))
    assert bare_pe.sent() == {FAR_PSID: (8, 800)}


@pytest.mark.parametrize(
    ("segments", "options", "expected"),
    [
        ([NEXT], {"reduced": True}, (NEXT, [SIDS["red"], FAR_PSID], 1)),
        (
            [NODE],
            {"reduced": True, "compression": {"flavor": "next-csid"}},
            ("2001:db8:d:e:10::", [FAR_PSID], 0),
        ),
        (
            [NEXT],
            {"compression": {"flavor": "replace-csid"}},
            (NEXT, ["::0.14.0.16", NEXT, FAR_PSID], 1),
        ),
    ],
    ids=["reduced", "next-csid", "replace-csid"],
)
def test_the_sid_is_reduced_and_compressed_with_the_segments(bare_pe, segments, options, expected):
    serve(bare_pe, policy("p", [], segments, FAR_PSID, **options))
    assert headers(bare_pe.carries(outbound(6), "red")) == expected


def test_every_copy_of_a_protected_policy_has_the_sid(bare_pe):
    lists = segment_list([NEXT], FAR_PSID, "a"), segment_list([SECOND], SECOND_PSID, "b")
    serve(bare_pe, {"name": "p", "protected": True, "candidate_path": path("main", *lists)})
    copies = bare_pe.twice(outbound(4), "blue", count=2)
    assert sorted(each[SRH].addresses for each in copies) == [
        [SIDS["blue"], NEXT, FAR_PSID],
        [SIDS["blue"], SECOND, SECOND_PSID],
    ]


def test_the_sid_follows_a_failover_and_an_edit(bare_pe):
    best = path("best", segment_list([NEXT], FAR_PSID), preference=200)
    serve(bare_pe, {"name": "p", "candidate_path": [best, path("b", segment_list([SECOND]))]})
    with bare_pe.changed(f"ip route add unreachable {NEXT}", f"ip route del {NEXT}"):
        assert headers(bare_pe.carries(outbound(4), "red")) == (SECOND, [SIDS["red"], SECOND], 1)
    route = {"prefix": REMOTE_PREFIXES[0], "service_sid": SIDS["blue"]}
    bare_pe.edit(tenant={"name": "red", "route": route})
    assert bare_pe.carries(outbound(4), "red")[SRH].addresses == [SIDS["blue"], NEXT, FAR_PSID]
    assert bare_pe.carries(outbound(6), "red")[SRH].addresses == [SIDS["red"], NEXT, FAR_PSID]


def test_an_mtu_that_one_sid_s_packet_finds_holds_for_the_list(bare_pe):
    serve(bare_pe, policy("p", [], [NEXT], FAR_PSID))
    big = outbound(4, 1380, flags="DF")
    quoted = bytes(bare_pe.carries(big, "red"))[:1232]
    bare_pe.east.send(IPv6(src=NODE, dst=SOURCE) / ICMPv6PacketTooBig(mtu=1400) / quoted)
    bare_pe.east.raw()
    assert error_in(bare_pe.answers(big, "blue")) == (3, 4, 1400 - 96)
    bare_pe.configure()  # so that the list forgets it


def test_a_label_goes_below_the_psid(shared_pe):
    shared_pe.backend, labels = "xdp", {"red": 24010, "blue": 24020}
    east = {"interface": "to-east", "address": EAST_HOP}
    mpls = {"local_label": {"label": EASTWARD, "action": "pop", "next_hop": east}}
    serve(shared_pe, policy("p", [], [EASTWARD, 16009], 15001), labels, mpls=mpls)
    for name, version in CASES:
        data = bytes(shared_pe.carries(outbound(version), name))
        words = [int.from_bytes(data[at : at + 4]) for at in (0, 4, 8)]
        stack = [(word >> 12, word >> 8 & 1) for word in words]
        assert stack == [(16009, 0), (15001, 0), (labels[name], 1)]
        assert data[12:] == forwarded(outbound(version))
    assert shared_pe.sent() == {15001: (8, 8 * 104)}
