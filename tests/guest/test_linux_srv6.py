"""Against Linux's own seg6 and seg6local."""

from contextlib import contextmanager

import pytest

from psid_agent.lab import readings
from tests.rig.documents import policy, psids, sid

SERVER = "2001:db8:2::10"
END, DT6 = "2001:db8:b1:1::", "2001:db8:c:e000::"
MAIN = {"name": "main", "prefix": "2001:db8:c::/48"}


@contextmanager
def route(node, text):
    node.run("ip", "-6", "route", "add", *text.split())
    try:
        yield
    finally:
        node.run("ip", "-6", "route", "delete", text.split()[0])


def seg6local(node, prefix, action):
    return route(
        node, f"{prefix} encap seg6local action {action} dev {node.port(node.neighbours[0])}"
    )


def steer(network, segments, psid, backend="xdp", **options):
    steering = policy("p", ["2001:db8:2::/64"], segments, psid, **options)
    network.configure("headend", backend, srv6={"source_address": "2001:db8:a::1"}, policy=steering)


def terminate(network, psid, backend="xdp", **srv6):
    members = {"p_flag_processing": True, "local_sid": sid(DT6, "end-dt6"), "psid": psids(psid)}
    network.configure("egress", backend, srv6=members | srv6)


def delivered_and_counted(network, psid):
    delivered = network.udp(SERVER, 10)
    return delivered, readings.received(network.state("egress"))[psid].packets


@pytest.mark.parametrize(
    ("backend", "psid"), [("xdp", "2001:db8:c:f001::"), ("kernel", "2001:db8:c:f002::")]
)
def test_the_programs_load_and_linux_s_end_forwards_our_packets(network, backend, psid):
    steer(network, [END, DT6], psid, backend)
    terminate(network, psid, backend)
    with seg6local(network.linux, END, "End"):
        found = network.trace("p")
        assert delivered_and_counted(network, psid) == (10, 10)
    assert (found["result"], found["psid-known"], len(found["hop"])) == ("ok", True, 2)
    assert all("node" in hop for hop in found["hop"])  # Linux answers too


def test_linux_s_next_csid_forwards_our_container_and_the_srh_that_holds_only_the_psid(network):
    psid = "2001:db8:c:f003::"
    steer(network, ["2001:db8:b1::", DT6], psid, reduced=True, compression={"flavor": "next-csid"})
    terminate(network, psid)
    with seg6local(network.linux, "2001:db8:b1::/48", "End flavors next-csid lblen 32 nflen 16"):
        assert delivered_and_counted(network, psid) == (10, 10)


@pytest.mark.parametrize(
    ("backend", "psid"), [("xdp", "2001:db8:c:f004::"), ("kernel", "2001:db8:c:f005::")]
)
def test_linux_s_end_dt6_decapsulates_ours_and_an_external_locator_counts(network, backend, psid):
    steer(network, [DT6], psid)
    terminate(network, psid, backend, local_sid=None, locator={**MAIN, "external": True})
    with seg6local(network.lab["egress"], DT6, "End.DT6 table main"):
        assert network.trace("p")["psid-known"]
        assert delivered_and_counted(network, psid) == (10, 10)


@pytest.mark.parametrize("mode", ["encap", "encap.red"])
def test_our_egress_decapsulates_linux_s_packets(network, mode):
    psid = "2001:db8:c:f006::"
    network.configure("headend")
    terminate(network, psid, local_sid=[sid(DT6, "end-dt6"), sid("2001:db8:c:1::", "end")])
    with route(
        network.lab["headend"],
        f"{SERVER} encap seg6 mode {mode} segs 2001:db8:c:1::,{DT6} dev to-transit1",
    ):
        assert delivered_and_counted(network, psid) == (10, 0)
