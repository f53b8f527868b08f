"""Two customers with the same addresses. Every exchange also checks that the other sees nothing."""

import socket

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from psid_agent.lab import traffic
from tests.rig.documents import policy, sid
from tests.rig.packets import DT46, FAR, FAR_PSID, NEXT, PSID, SRH, forwarded, srv6, stack
from tests.rig.provider_edge import (
    FAR_PSID_OF,
    GATEWAY,
    LABEL_OF,
    LABEL_PSID,
    REMOTE,
    REMOTE_PREFIXES,
    SID_OF,
    SITE,
    STEERED,
    TABLES,
    error_in,
    inbound,
    outbound,
    udp,
)

EXPIRED, UNREACHABLE = {4: (11, 0, 0), 6: (3, 0, 0)}, {4: (3, 1, 0), 6: (1, 0, 0)}
TOO_BIG = {4: (3, 4), 6: (2, 0)}
CASES = [(name, version) for name in TABLES for version in (4, 6)]


@pytest.fixture(
    params=[("xdp", "srv6"), ("kernel", "srv6"), ("xdp", "mpls")], ids="-".join
)  # the kernel backend's SR-MPLS needs a kernel with MPLS: see tests/guest
def vpn(shared_pe, request):
    shared_pe.backend, shared_pe.plane = request.param
    return shared_pe.with_tenants(shared_pe.plane)


def from_core(vpn, name, inner):
    if vpn.plane == "srv6":
        return srv6([SID_OF[name]], PSID, inner=inner)
    return stack(LABEL_PSID, LABEL_OF[name], inner=inner)


def opened(packet):
    """The PSID of a packet in the core, and the customer's packet."""
    if isinstance(packet, MPLS):
        data = bytes(packet)
        return int.from_bytes(data[4:8]) >> 12, (IP if data[8] >> 4 == 4 else IPv6)(data[8:])
    return packet[SRH].addresses[-1], packet[SRH].payload


def test_the_same_prefix_takes_each_tenant_s_own_policy(vpn):
    for name, version in CASES:
        psid, inner = opened(vpn.carries(outbound(version), name))
        assert (psid, bytes(inner)) == (FAR_PSID_OF[vpn.plane][name], forwarded(outbound(version)))
    assert [each.packets for each in vpn.sent().values()] == [4, 4]


def test_the_same_address_is_delivered_to_the_tenant_that_the_path_names(vpn):
    for name, version in CASES:
        out = vpn.carries(from_core(vpn, name, inbound(version)), out=name)
        assert bytes(out) == forwarded(inbound(version))
    assert (list(vpn.counted().values()), vpn.drops()) == ([8], {})


def test_errors_about_what_a_tenant_sends_go_back_to_that_tenant(vpn):
    room = 1500 - (96 if vpn.plane == "srv6" else 8)
    for name, version in CASES:
        expired = vpn.answers(outbound(version, ttl=1), name)
        assert (expired.src, expired.dst) == (GATEWAY[version], SITE[version])
        assert error_in(expired) == EXPIRED[version]
        too_big = vpn.answers(outbound(version, room + 1, flags="DF"), name)
        assert error_in(too_big) == (*TOO_BIG[version], room)


def test_errors_about_what_is_decapsulated_go_back_by_that_tenant_s_route(vpn):
    for name, version in CASES:
        nowhere = {4: "10.9.0.1", 6: "fd00:9::1"}[version]
        for inner, expected in (
            (inbound(version, ttl=1), EXPIRED[version]),
            (inbound(version, 1501, flags="DF"), (*TOO_BIG[version], 1500)),
            (inbound(version, dst=nowhere), UNREACHABLE[version]),
        ):
            psid, error = opened(vpn.carries(from_core(vpn, name, inner)))
            assert (psid, error_in(error)) == (FAR_PSID_OF[vpn.plane][name], expected)
            assert (error.src, error.dst) == (GATEWAY[version], REMOTE[version])
    assert vpn.drops() == {"hop-limit-exceeded": 8, "too-big": 8, "no-route": 8}


def test_an_error_with_no_way_back_in_its_tenant_goes_nowhere_else(vpn):
    vpn.edit(policy=STEERED)
    for version, stranger in ((4, "198.51.100.10"), (6, "2001:db8:2::10"), (4, "192.0.2.10")):
        assert vpn.discards(from_core(vpn, "red", inbound(version, src=stranger, ttl=1)))


def test_what_is_decapsulated_for_a_tenant_follows_that_tenant_s_routes(vpn):
    for name, version in CASES:
        psid, inner = opened(vpn.carries(from_core(vpn, name, outbound(version))))
        assert (psid, bytes(inner)) == (FAR_PSID_OF[vpn.plane][name], forwarded(outbound(version)))


def test_errors_about_what_is_steered_again_stay_with_its_tenant(vpn):
    vpn.edit(policy=STEERED)
    room = 1500 - (96 if vpn.plane == "srv6" else 8)
    for name, version in CASES:
        expired = vpn.carries(from_core(vpn, name, outbound(version, ttl=1)), out=name)
        assert error_in(expired) == EXPIRED[version]
        too_big = vpn.carries(from_core(vpn, name, outbound(version, 1500, flags="DF")), out=name)
        assert error_in(too_big) == (*TOO_BIG[version], room)
    out = vpn.twice(from_core(vpn, "red", outbound(4, 1500)), count=2)
    assert {opened(each)[0] for each in out} == {FAR_PSID_OF[vpn.plane]["red"]}


def test_the_node_s_own_address_in_a_tenant_s_table_is_delivered(vpn):
    for version, address in GATEWAY.items():
        with traffic.open_socket(vpn.node, address, socket.SOCK_DGRAM) as own:
            own.bind((address, 5000))
            assert vpn.discards(from_core(vpn, "red", inbound(version, dst=address)))
            assert [own.recvfrom(100)[1][0] for _ in range(2)] == [REMOTE[version]] * 2
    assert vpn.drops() == {}


def test_a_prefix_that_only_another_steers_is_left_to_the_tenant_s_table(bare_pe):
    vpn = bare_pe.with_tenants()
    only_red = [{"prefix": prefix, "policy": "red"} for prefix in ("10.3.0.0/24", "fd00:3::/64")]
    vpn.edit(tenant={"name": "red", "route": only_red}, policy=STEERED)
    for version, red_s in ((4, "10.3.0.1"), (6, "fd00:3::1")):
        assert SRH in vpn.carries(outbound(version, dst=red_s), "red")
        assert SRH in vpn.carries(udp(version))
        for destination in (red_s, udp(version).dst):
            vpn.wires["blue"].send(*[outbound(version, dst=destination)] * 2)
            assert not any(SRH in packet for packet in vpn.east.receive())
            assert vpn.wires["red"].receive(moment=0) == []
            vpn.wires["blue"].raw(), vpn.west.raw()  # Linux's own errors
        plain = udp(version, dst=red_s)
        assert bytes(vpn.carries(plain)) == forwarded(plain)


def test_a_tenant_s_default_route_leaves_its_own_subnet_and_gateway_alone(bare_pe):
    vpn = bare_pe.with_tenants()
    everything = [{"prefix": prefix, "policy": "red"} for prefix in ("0.0.0.0/0", "::/0")]
    vpn.edit(tenant={"name": "red", "route": everything})
    for version, address in GATEWAY.items():
        assert SRH in vpn.carries(outbound(version, dst=udp(version).dst), "red")
        with traffic.open_socket(vpn.node, address, socket.SOCK_DGRAM) as own:
            own.bind((address, 5000))
            assert vpn.discards(outbound(version, dst=address), "red")
            assert [len(own.recv(100)) > 0 for _ in range(2)] == [True, True]
        assert bytes(vpn.answers(inbound(version), "red")) == forwarded(inbound(version))


def test_a_tenant_reaches_no_sid_even_through_a_core_port(bare_pe):
    vpn = bare_pe.with_tenants(role="core")
    for segment in (SID_OF["blue"], DT46):
        vpn.wires["red"].send(*[srv6([segment], PSID, inner=inbound(4))] * 2)
        assert vpn.wires["blue"].receive() == vpn.east.receive() == []
    assert vpn.counted() == {}


def test_a_port_that_changes_tenant_changes_policy_at_once(bare_pe):
    vpn = bare_pe.with_tenants()
    for name in ("red", "blue", "red"):
        vpn.edit(dataplane={"interface": {"name": "to-red", "tenant": name}})
        assert opened(vpn.carries(outbound(4), "red"))[0] == FAR_PSID_OF["srv6"][name]


def test_a_tenant_whose_policy_has_no_path_does_not_fall_into_the_core(bare_pe):
    vpn = bare_pe.with_tenants()
    vpn.carries(outbound(6), "red")
    with vpn.changed(f"ip route add unreachable {NEXT}", f"ip route del unreachable {NEXT}"):
        vpn.wires["red"].send(*[outbound(6)] * 2)
        assert not any(packet.dst in (NEXT, REMOTE[6]) for packet in vpn.east.receive())
    assert vpn.sent()[FAR_PSID_OF["srv6"]["red"]].packets == 2


@pytest.mark.parametrize("tenant", [True, False], ids=["tenant", "no tenant"])
def test_the_outer_header_is_routed_as_the_core_s_packet(bare_pe, tenant):
    vpn, back = bare_pe, f"2001:db8::/32 via {SITE[6]} dev to-red table {TABLES['red']}"
    if tenant:
        vpn.with_tenants(role="core")
    else:
        steered = policy("p", REMOTE_PREFIXES, [NEXT, FAR], FAR_PSID)
        vpn.configure([{"name": "to-red"}, {"name": "to-east"}], policy=steered)
    with vpn.changed(f"ip route add {back}", f"ip route del {back}"):
        for version in (4, 6):
            assert vpn.carries(outbound(version), "red").dst == NEXT


def test_an_error_after_end_dt_into_the_main_table_is_steered_like_any_other(pe):
    pe.edit(srv6={"local_sid": sid(DT46, "end-dt46", table=254)})
    inner = udp(4, src="198.51.100.10", dst="192.0.2.10", ttl=1)
    psid, error = opened(pe.carries(srv6([DT46], PSID, inner=inner)))
    assert (psid, error_in(error)) == (FAR_PSID, EXPIRED[4])
