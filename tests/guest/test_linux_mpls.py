"""Against Linux's own MPLS, and the kernel backend that builds on it."""

import pytest

from psid_agent.errors import PsidError
from psid_agent.lab import readings
from psid_agent.model import documents
from tests.rig import guest_wires
from tests.rig.documents import policy, psids
from tests.rig.waiting import eventually

EGRESS, SERVICE, BOUND = 16004, 24000, 24001
STEERED = ["198.51.100.0/24", "2001:db8:2::/64"]


def towards(network, node, peer):
    return {
        "interface": network.lab[node].port(network.lab[peer]),
        "address": network.lab[peer].link_local,
    }


def swap(network, node, peer, label=EGRESS):
    return {
        "label": label,
        "action": "swap",
        "out_label": label,
        "next_hop": towards(network, node, peer),
    }


@pytest.fixture
def linux_transit(network):
    """Gives a function that makes Linux swap the egress's label, or pop it."""
    node = network.linux
    node.sysctl("mpls/platform_labels", 30_000)
    node.sysctl("mpls/conf/to-headend/input", 1)
    via = f"via inet6 {network.lab['egress'].link_local} dev to-egress"
    return lambda action: node.run(
        "ip", "-M", "route", "replace", str(EGRESS), *f"{action} {via}".split()
    )


def send_and_compare(network, psid):
    for address in ("198.51.100.10", "2001:db8:2::10"):
        assert network.udp(address, 10) == 10
    sent = readings.sent(network.state("headend"))[psid]
    assert sent == readings.received(network.state("egress"))[psid]
    assert sent.packets == 20


@pytest.mark.parametrize(("backend", "psid"), [("xdp", 15001), ("kernel", 15002)])
def test_linux_works_as_transit_between_two_agents_of_either_backend(
    network, linux_transit, backend, psid
):
    own = [{"label": label, "action": "pop"} for label in (EGRESS, SERVICE)]
    network.configure("egress", backend, mpls={"local_label": own, "psid": psids(psid, psid + 100)})
    for action, each in ((f"as {EGRESS}", psid), ("", psid + 100)):
        linux_transit(action)
        services = {"index": 1, "label": SERVICE} if action else None
        steering = policy(f"p{each}", STEERED, [EGRESS], each, service_label=services)
        network.configure(
            "headend",
            backend,
            mpls={"local_label": swap(network, "headend", "transit1")},
            policy=steering,
        )
        send_and_compare(network, each)
    found = network.trace(f"p{each}")
    assert (found["result"], found["psid-known"]) == ("ok", True)


def test_a_sweep_of_flows_finds_the_leg_on_which_linux_swaps_to_a_wrong_label(
    network, linux_transit
):
    via = f"via inet6 {network.lab['egress'].link_local} dev to-egress"
    linux_transit(f"nexthop as {EGRESS} {via} nexthop as 16009")
    own = {"local_label": {"label": EGRESS, "action": "pop"}, "psid": psids(15001)}
    network.configure("egress", mpls=own)
    first_hop = {"local_label": swap(network, "headend", "transit1")}
    network.configure("headend", mpls=first_hop, policy=policy("p", STEERED, [EGRESS], 15001))
    found = network.trace("p", flows=24)
    assert (found["result"], "has no entry for the label" in found["message"]) == ("bad-leg", True)


def test_the_kernel_backend_switches_binds_and_counts_in_transit(network, linux_transit):
    """The egress's agent plays a transit node: it sends what it gets on to the server's wire."""
    linux_transit(f"as {EGRESS}")
    onward = [
        {"label": EGRESS, "action": "pop"},
        {"label": 16009, "action": "pop", "next_hop": towards(network, "egress", "server")},
    ]
    sub_path = {**policy("sub", [], [16009], 15009), "binding_sid": BOUND}
    table = [*psids(15003), *psids(20001, pool="srgb", learned=True)]
    network.configure(
        "egress",
        "kernel",
        mpls={"local_label": onward, "psid": table, "intermediate_processing": True},
        policy=sub_path,
    )
    steering = policy("p", STEERED, [EGRESS, 15003, BOUND], 20001)
    network.configure(
        "headend", mpls={"local_label": swap(network, "headend", "transit1")}, policy=steering
    )

    wire = network.guest(guest_wires.Wires, network.lab["server"])
    network.udp("198.51.100.10", 5)

    labelled = [frame for _, frame in wire.arrived() if frame[12:14] == b"\x88\x47"]
    assert [[int.from_bytes(f[at : at + 4]) >> 12 for at in (14, 18)] for f in labelled] == [
        [15009, 20001]
    ] * 5
    assert {
        psid: each.packets for psid, each in readings.received(network.state("egress")).items()
    } == {
        15003: 5,
        20001: 5,
    }
    assert readings.sent(network.state("egress"))[15009].packets == 5

    network.configure(
        "headend",
        mpls={"local_label": swap(network, "headend", "transit1")},
        policy=policy("p", STEERED, [EGRESS, 99]),
    )
    before = readings.drops(network.state("egress")).get("unknown-label", 0)
    network.udp("198.51.100.10", 1)
    assert readings.drops(network.state("egress"))["unknown-label"] == before + 1


def test_the_kernel_backend_leaves_other_people_s_labels_alone(network):
    node = network.lab["egress"]
    network.configure("egress", "kernel", mpls={"psid": psids(15004)})
    node.run("ip", "-M", "route", "add", "15005", "dev", "lo")
    with pytest.raises(PsidError, match="cannot put the route for the label 15005 in place"):
        network.configure("egress", "kernel", mpls={"psid": psids(15005)})
    assert "15004" in node.run("ip", "-M", "route")
    network.configure("egress", "xdp")
    assert node.run("ip", "-M", "route").split() == ["15005", "dev", "lo"]
    node.run("ip", "-M", "route", "delete", "15005")


def test_two_way_stamp_works_where_linux_pops_the_labels_at_both_ends(network, linux_transit):
    linux_transit(f"as {EGRESS}")
    home, back = 16001, f"via inet6 {network.lab['headend'].link_local} dev to-headend"
    network.linux.sysctl("mpls/conf/to-egress/input", 1)
    network.linux.run("ip", "-M", "route", "replace", *f"{home} as {home} {back}".split())
    session = {"name": "s", "policy": "p", "profile": "f", "mode": "two-way"}
    session |= {"source_address": "2001:db8:a::1", "reflector_address": "2001:db8:c::1"}
    session["reverse_segment"] = {"index": 1, "label": home}
    profile = {"name": "f", "interval": 500, "timeout": 60_000}
    for node, own, far, stamp in (
        ("egress", EGRESS, home, {"reflector": {"allow": "2001:db8:a::/48"}}),
        ("headend", home, EGRESS, {"profile": profile, "session": session}),
    ):
        labels = [{"label": own, "action": "pop"}, swap(network, node, "transit1", far)]
        probed = policy("p", [], [far])
        network.configure(node, "kernel", mpls={"local_label": labels}, policy=probed, stamp=stamp)

    def return_path():
        ((*_, entry),) = documents.probed(network.state("headend", "<stamp/>"))
        return entry.get("return-path")

    assert eventually(return_path, 300) == "followed"
    for node in ("headend", "egress"):
        network.configure(node, "kernel")
