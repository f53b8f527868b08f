"""What Linux has been told to do with packets holds for those that the dataplane takes, too."""

import json

import pytest
from scapy.layers.inet import TCP, UDP, IPOption_LSRR
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment

from tests.rig.packets import (
    CLIENT6,
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SERVER6,
    SRH,
    forwarded,
    srv6,
)
from tests.rig.provider_edge import OVERHEAD, STEERED, error_in, outbound, udp
from tests.rig.router import EAST_HOP

WEST_HOP = "fe80::1"
PLAIN = {4: "198.18.0.1", 6: "2001:db8:9::1"}  # that no policy steers
PROHIBITED = {4: (3, 13, 0), 6: (1, 1, 0)}


def both(*commands):
    return "; ".join(f"ip -{version} {each}" for version in (4, 6) for each in commands)


def rule(pe, text):
    return pe.changed(both(f"rule add pref 500 {text}"), both("rule del pref 500"))


def sysctl(pe, name, value, usual):
    return pe.changed(*(f"echo {each} > /proc/sys/net/{name}" for each in (value, usual)))


def westward_table(pe):
    route = f"default via inet6 {WEST_HOP} dev to-west table 50"
    return pe.changed(both(f"route add {route}"), both("route flush table 50"))


def to_port(packet, port):
    packet[UDP].dport = port
    return packet


def tunnelled(inner):
    return srv6([DT46], PSID, inner=inner)


def legs_taken(pe, packets):
    """For each packet, by its bytes, the wire that it leaves on."""
    pe.west.send(*packets)
    taken = {}
    while len(taken) < len(packets):
        before = len(taken)
        taken |= {f[14:]: name for name in ("east", "west") for f in pe.wires[name].raw()}
        assert len(taken) > before
    return taken


@pytest.mark.parametrize("version", [4, 6])
def test_the_multipath_hash_policy_decides_whether_flows_spread(pe, version):
    legs = f"nexthop via inet6 {EAST_HOP} dev to-east nexthop via inet6 {WEST_HOP} dev to-west"
    flows = [tunnelled(udp(version, dst=PLAIN[version], port=n)) for n in range(1000, 1064)]
    with pe.changed(f"ip route add {PLAIN[version]} {legs}", f"ip route del {PLAIN[version]}"):
        assert len(set(legs_taken(pe, flows).values())) == 1
        with sysctl(pe, f"ipv{version}/fib_multipath_hash_policy", 1, 0):
            taken = legs_taken(pe, flows)
            assert 10 < list(taken.values()).count("east") < 54
            assert legs_taken(pe, flows[::-1]) == taken


@pytest.mark.parametrize("policy", [0, 1])
def test_the_flows_of_one_policy_spread_over_the_core_s_legs(pe, policy):
    legs = f"nexthop via {EAST_HOP} dev to-east nexthop via {WEST_HOP} dev to-west"
    flows = [udp(4, port=n) for n in range(1000, 1064)]
    with (
        pe.changed(f"ip route add {NEXT} {legs}", f"ip route del {NEXT}"),
        sysctl(pe, "ipv6/fib_multipath_hash_policy", policy, 0),
    ):
        taken = legs_taken(pe, flows)
        assert 10 < list(taken.values()).count("east") < 54
        assert legs_taken(pe, flows[::-1]) == taken


def test_rules_choose_the_table_of_a_decapsulated_packet(pe):
    selectors = {
        "tos 0x10": {"tos": 0x10},
        "ipproto udp sport 7001": {"port": 7001},
    }
    with westward_table(pe):
        for selector, fields in selectors.items():
            with rule(pe, f"{selector} table 50"):
                for version, address in PLAIN.items():
                    chosen, other = udp(version, dst=address, **fields), udp(version, dst=address)
                    assert bytes(pe.carries(tunnelled(other))) == forwarded(other)
                    assert bytes(pe.answers(tunnelled(chosen))) == forwarded(chosen)
                    assert bytes(pe.carries(tunnelled(other))) == forwarded(other)


def test_rules_choose_the_table_of_an_outer_packet(pe):
    marked, other = srv6([END, FAR]), srv6([END, FAR])
    marked.tc = 0x10
    with westward_table(pe), rule(pe, "tos 0x10 table 50"):
        assert pe.carries(other).dst == pe.answers(marked).dst == FAR
        assert pe.carries(udp(4)).dst == pe.answers(udp(4, tos=0x10)).dst == NEXT


def test_a_rule_sees_the_very_flow_label_of_an_outer_packet(pe):
    chosen, other = srv6([END, FAR]), srv6([END, FAR])
    chosen.fl, other.fl = 0x12345, 0x12346
    by_label = "ip -6 rule {} pref 500 flowlabel 0x12345 table 50"
    with westward_table(pe), pe.changed(*map(by_label.format, ("add", "del"))):
        assert pe.carries(other).dst == pe.answers(chosen).dst == FAR


@pytest.mark.parametrize("action", ["prohibit", "blackhole", "unreachable"])
def test_a_rule_that_refuses_a_packet_is_obeyed_on_the_way_into_and_out_of_a_policy(pe, action):
    allowed = [udp(v) for v in (4, 6)] + [tunnelled(udp(v, dst=PLAIN[v])) for v in (4, 6)]
    refused = [to_port(packet.copy(), 7001) for packet in allowed]
    pe.once(refused, count=4)
    with rule(pe, f"ipproto udp dport 7001 {action}"):
        for good, bad in zip(allowed, refused, strict=True):
            pe.carries(good)
            pe.west.send(bad, bad)
            assert pe.east.receive() == [], bad.summary()
            errors = {(each.version, error_in(each)) for each in pe.west.receive(moment=0)}
            if action != "unreachable":  # Linux limits its errors, so there may be none
                assert errors <= (set(PROHIBITED.items()) if action == "prohibit" else set())
    assert pe.sent()[FAR_PSID].packets == 6


def test_a_rule_refuses_even_what_linux_has_no_route_for(pe):
    defaults = [f"{prefix} via inet6 {EAST_HOP} dev to-east" for prefix in ("0.0.0.0/0", "::/0")]
    core = f"{NEXT} via {EAST_HOP} dev to-east"
    do = "; ".join([f"ip route add {core}", *(f"ip route del {each}" for each in defaults)])
    undo = "; ".join([f"ip route del {core}", *(f"ip route add {each}" for each in defaults)])
    with pe.changed(do, undo):
        for action in ("prohibit", "blackhole", "unreachable"):
            with rule(pe, f"ipproto udp dport 7001 {action}"):
                for version in (4, 6):
                    assert SRH in pe.carries(udp(version))
                    pe.west.send(*[to_port(udp(version), 7001)] * 2)
                    assert pe.east.receive() == [], (action, version)
                    pe.west.raw(moment=0)


def test_a_policy_is_kept_from_the_very_packets_that_linux_would_refuse(shared_pe):
    pe, sent = shared_pe, []
    for version in (4, 6):
        plain, other = udp(version), {4: "192.0.2.200", 6: "2001:db8:1::200"}[version]
        sent += [plain, udp(version, tos=0x10), udp(version, port=4100), udp(version, src=other)]
        sent += [to_port(udp(version), 7001), plain.__class__(src=plain.src, dst=plain.dst) / TCP()]
        sent += [udp(version, dst={4: "198.51.100.200", 6: "2001:db8:2::200"}[version])]
    sent += [udp(4, frag=100), udp(4, flags="MF"), to_port(udp(4, flags="MF"), 7001)]
    for header in (
        IPv6ExtHdrDestOpt(),
        IPv6ExtHdrFragment(m=1),
        IPv6ExtHdrFragment(nh=17, offset=100),
    ):
        sent.append(IPv6(src=CLIENT6, dst=SERVER6) / header / to_port(udp(6), 7001).payload)
    rule_sets = [
        ["from {source} blackhole", "to {destination} blackhole", "tos 0x10 blackhole"],
        ["ipproto udp blackhole"],
        ["ipproto udp sport 4050-4150 blackhole", "dport 7001 blackhole"],
        ["not ipproto tcp blackhole"],
        [
            *("iif to-east blackhole", "fwmark 1 blackhole", "oif to-east blackhole"),
            *("uidrange 5-6 blackhole", "not iif to-west blackhole"),
        ],
        ["not fwmark 1 blackhole"],
        ["tos 0x10 lookup main", "iif to-west blackhole"],
        ["lookup 220", "ipproto tcp goto 503", "blackhole", "from {source} blackhole"],
    ]
    prefixes = {
        4: {"source": "192.0.2.128/25", "destination": "198.51.100.128/25"},
        6: {"source": "2001:db8:1::200/120", "destination": "2001:db8:2::200/120"},
    }
    frames = list(map(pe.west.frame, sent)) * 2

    def passing(expected=0):
        pe.west.send(*frames)
        out = (frame[14:] for frame in pe.east.raw(expected, moment=0.1))
        return sorted(
            each[OVERHEAD:] if each[0] >> 4 == 6 and each[6] == 43 else each for each in out
        )

    for rules in rule_sets:
        commands = [
            f"ip -{version} rule {{verb}} pref {n} " + text.format(**prefixes[version])
            for version in (4, 6)
            for n, text in enumerate(rules, 500)
        ]
        # The core's own packets are let through, so that only the customer's are judged.
        commands.append(f"ip -6 rule {{verb}} pref 499 to {NEXT} lookup main")
        pe.configure()
        with pe.changed(*("; ".join(commands).format(verb=verb) for verb in ("add", "del"))):
            by_linux = passing()
            for pe.backend in ("xdp", "kernel"):
                pe.configure(policy=STEERED)
                assert passing(len(by_linux)) == by_linux, rules
                assert pe.sent()[FAR_PSID].packets == len(by_linux)


def test_a_rule_behind_a_tenant_s_table_does_not_refuse_its_steered_packets(bare_pe):
    vpn = bare_pe.with_tenants()
    with vpn.changed(both("rule add pref 1001 iif to-red prohibit"), both("rule del pref 1001")):
        assert [SRH in vpn.carries(outbound(version), "red") for version in (4, 6)] == [True, True]


def test_a_rule_refuses_a_tenant_s_packet(bare_pe):
    vpn = bare_pe.with_tenants()
    for action in ("prohibit", "blackhole", "unreachable"):
        with rule(vpn, f"iif to-red ipproto udp dport 7001 {action}"):
            for version in (4, 6):
                assert SRH in vpn.carries(outbound(version), "red")
                assert SRH in vpn.carries(to_port(outbound(version), 7001), "blue")
                vpn.wires["red"].send(*[to_port(outbound(version), 7001)] * 2)
                assert not any(SRH in each for each in vpn.east.receive()), (action, version)
                vpn.wires["red"].raw(), vpn.west.raw(moment=0)


def test_a_bad_ipv4_header_is_not_encapsulated(pe):
    assert SRH in pe.carries(udp(4))
    assert pe.discards(udp(4, chksum=1))
    assert pe.discards(udp(4, len=101))
    assert pe.discards(udp(4, options=IPOption_LSRR(routers=["198.51.100.1"])))
    assert (pe.drops(), pe.sent()[FAR_PSID].packets) == ({"malformed": 6}, 2)


def test_a_source_that_is_none_is_not_encapsulated(pe):
    assert SRH in pe.carries(udp(4))
    for source in ("127.0.0.1", "224.0.0.1", "255.255.255.255", "0.0.0.0", "192.0.2.1"):
        assert pe.discards(udp(4, src=source)), source
    for source in ("::", "::1", "ff02::1"):
        assert pe.discards(udp(6, src=source)), source


def test_rp_filter_is_obeyed(pe):
    eastern, nowhere = udp(4, src="198.18.0.1"), udp(4, src="198.19.0.1")
    pe.twice([eastern, nowhere], count=2)
    hole = "unreachable 198.19.0.0/16"
    with pe.changed(f"ip route add {hole}", f"ip route del {hole}"):
        with sysctl(pe, "ipv4/conf/to-west/rp_filter", 1, 0):
            assert SRH in pe.carries(udp(4))
            assert pe.discards(eastern)
        with sysctl(pe, "ipv4/conf/all/rp_filter", 2, 0):
            assert SRH in pe.carries(eastern)
            assert pe.discards(nowhere)
    assert pe.drops() == {"reverse-path": 4}


def test_rp_filter_looks_in_a_tenant_s_own_table(bare_pe):
    vpn = bare_pe.with_tenants()
    with sysctl(vpn, "ipv4/conf/to-red/rp_filter", 1, 0):
        assert SRH in vpn.carries(outbound(4), "red")
        assert vpn.discards(outbound(4, src="192.0.2.10"), "red")
        assert SRH in vpn.carries(outbound(4, src="192.0.2.10"), "blue")


def test_a_port_that_does_not_forward_is_not_steered(pe):
    assert SRH in pe.carries(udp(4))
    with sysctl(pe, "ipv4/conf/to-west/forwarding", 0, 1):
        assert pe.discards(udp(4))
        assert SRH in pe.carries(udp(6))
    with sysctl(pe, "ipv6/conf/all/forwarding", 0, 1):
        assert pe.discards(udp(6))
        assert pe.discards(srv6([END, FAR]))
    assert [SRH in pe.carries(udp(version)) for version in (4, 6)] == [True, True]


def test_a_port_that_shapes_is_sent_to_through_its_qdisc(pe):
    def qdisc():
        return json.loads(pe.node.run("tc", "-json", "-s", "qdisc", "show", "dev", "to-east"))[0]

    each_kind = [udp(4), udp(6), srv6([END, FAR]), tunnelled(udp(4, dst=PLAIN[4]))]
    pe.twice(each_kind, count=4)
    tbf = "tc qdisc add dev to-east root tbf rate 8kbit burst 4000 limit 1600"
    with pe.changed(tbf, "tc qdisc del dev to-east root"):
        pe.twice(each_kind, count=4)
        assert qdisc()["packets"] >= 8
        pe.west.send(*[pe.west.frame(udp(4, 1000))] * 100)
        assert len(pe.east.raw(1)) < 50 < qdisc()["drops"]
        if pe.backend == "xdp":
            assert pe.interface("to-east")["transmit"] == "slow-path"
    pe.east.raw()
    if pe.backend == "xdp":
        assert pe.interface("to-east")["transmit"] == "direct"


def test_a_route_s_own_mtu_is_obeyed(pe):
    pe.carries(udp(6, 1400))
    with pe.changed(
        f"ip route add {NEXT} via {EAST_HOP} dev to-east mtu lock 1400", f"ip route del {NEXT}"
    ):
        assert error_in(pe.answers(udp(6, 1400))) == (2, 0, 1304)
