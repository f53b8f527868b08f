"""NEXT-CSID and REPLACE-CSID (RFC 9800)."""

import pytest
from scapy.layers.inet6 import IPv6

from psid_agent.lab import agents, readings, topologies, traffic
from tests.rig.documents import document, policy, psids, sid
from tests.rig.packets import FAR, FAR_PSID, PSID, SRH, UPSTREAM, forwarded, srh, udp6

NODE, SERVICE, FUNCTION = "2001:db8:c::", "2001:db8:c:e100::", "2001:db8:c:100::"
STEERED = ["2001:db8:2::/64"]


def packet(destination, entries=None, left=0, flags=1):
    outer = IPv6(src=UPSTREAM, dst=destination)
    return outer / srh(entries, left, flags) / udp6() if entries else outer / udp6()


@pytest.fixture
def next_csid(router):
    flavored = {"locator": "main", "flavor": "next-csid"}
    router.edit(
        srv6={"local_sid": [sid(NODE, "end", **flavored), sid(SERVICE, "end-dt46", **flavored)]}
    )
    return router


@pytest.fixture
def replace_csid(router):
    def flavored(*more):
        return {"locator": "main", "flavor": ["replace-csid", *more]}

    local = [sid(FUNCTION, "end", **flavored("psp")), sid(SERVICE, "end-dt46", **flavored())]
    router.edit(srv6={"local_sid": local})
    return router


def test_next_csid_shifts_the_container_and_is_not_the_egress(next_csid):
    out = next_csid.forward(packet("2001:db8:c:d:e:e000::", [PSID]))
    assert (out.dst, out.hlim, out[SRH].segleft) == ("2001:db8:d:e:e000::", 63, 0)
    assert next_csid.forward(packet("2001:db8:c:d:e:f:a:b")).dst == "2001:db8:d:e:f:a:b:0"
    assert next_csid.counted() == {}


def test_next_csid_takes_the_next_entry_when_the_container_is_spent(next_csid):
    assert next_csid.forward(packet(NODE, [FAR, NODE, FAR_PSID], 1)).dst == FAR


def test_the_last_csid_of_the_last_container_is_the_egress(next_csid):
    assert bytes(next_csid.forward(packet(SERVICE, [PSID]))) == forwarded(udp6())
    assert bytes(next_csid.forward(packet("2001:db8:c:c:e100::", [PSID]))) == forwarded(udp6())
    assert next_csid.counted() == {PSID: 2}


def test_a_packet_addressed_to_a_psid_is_not_taken_for_a_container(next_csid):
    assert next_csid.swallows(packet(PSID))
    assert next_csid.drops() == {"addressed-to-psid": 1}


@pytest.mark.parametrize(
    ("destination", "entries", "left", "expected"),
    [
        (FUNCTION, ["0:0:e:2:d:2:d:1", FUNCTION], 1, ("2001:db8:d:1::3", 0)),
        (f"{FUNCTION}3", ["0:0:e:2:d:2:c:100"], 0, ("2001:db8:d:2::2", 0)),
        (f"{FUNCTION}3", [FAR, "::c:100"], 1, (FAR, 0)),
    ],
    ids=["opens a container", "moves along it", "leaves it early"],
)
def test_replace_csid(replace_csid, destination, entries, left, expected):
    out = replace_csid.forward(packet(destination, [*entries, FAR_PSID], left))
    assert (out.dst, out[SRH].segleft) == expected


def test_replace_csid_pops_the_srh_before_the_last_csid_and_counts_at_it(replace_csid):
    out = replace_csid.forward(packet(f"{FUNCTION}3", ["::e:2:c:100"], flags=0))
    assert (out.dst, SRH in out) == ("2001:db8:e:2::2", False)
    replace_csid.forward(packet(f"{FUNCTION}3", ["::c:e100:c:100", PSID]))
    assert replace_csid.counted() == {PSID: 1}


def test_replace_csid_never_reads_the_psid_as_a_container(replace_csid):
    assert replace_csid.swallows(packet(f"{FUNCTION}3", [FAR_PSID]))
    assert replace_csid.drops() == {"malformed": 1}


@pytest.mark.parametrize(
    ("flavor", "segments", "entries"),
    [
        ("next-csid", ["2001:db8:d::", "2001:db8:e::", FAR], ["2001:db8:d:e:e:e000::"]),
        (
            "next-csid",
            [*(f"2001:db8:d{n}::" for n in range(7)), "2001:db9:1::"],
            ["2001:db8:d0:d1:d2:d3:d4:d5", "2001:db8:d6::", "2001:db9:1::"],
        ),
        (
            "replace-csid",
            [f"2001:db8:d:{n}::" for n in range(1, 7)],
            ["2001:db8:d:1::", "d:5:d:4:d:3:d:2", "::d:6"],
        ),
    ],
)
def test_the_headend_packs_containers(router, flavor, segments, entries):
    router.edit(policy=policy("p", STEERED, segments, FAR_PSID, compression={"flavor": flavor}))
    out = router.forward(udp6())
    expected = srh([*reversed(entries), FAR_PSID], len(entries) - 1, 1, nh=41)
    assert (out.dst, bytes(out[SRH])[: len(expected)]) == (entries[0], bytes(expected))


@pytest.mark.parametrize(("flavor", "function"), [("next-csid", ""), ("replace-csid", ":1")])
def test_a_compressed_path_crosses_a_network(lab, flavor, function):
    topologies.line(lab)
    transit = {f"transit{n}": f"2001:db8:b{n}{function}::" for n in (1, 2)}
    started = {name: lab.agent(lab[name]) for name in topologies.LOCATORS}
    agents.start_all(list(started.values()))
    for name, agent in started.items():
        own = transit.get(name, SERVICE if name == "egress" else None)
        behavior = "end" if name in transit else "end-dt46"
        srv6 = {
            "p_flag_processing": True,
            "source_address": UPSTREAM,
            "locator": {"name": "main", "prefix": topologies.LOCATORS[name]},
            "local_sid": own and sid(own, behavior, locator="main", flavor=flavor),
            "psid": psids(PSID),
        }
        options = {"reduced": True, "compression": {"flavor": flavor}}
        steering = (
            None if own else policy("p", STEERED, [*transit.values(), SERVICE], PSID, **options)
        )
        interfaces = [{"name": lab[name].port(peer)} for peer in lab[name].neighbours]
        agent.edit(document(dataplane={"interface": interfaces}, srv6=srv6, policy=steering))

    assert traffic.udp(lab["client"], lab["server"], "2001:db8:2::10", 40) == 40
    counted = [readings.received(agent.state())[PSID].packets for agent in started.values()]
    assert counted == [0, 0, 0, 40]
