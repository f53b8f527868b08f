"""Two policies share a segment list, and the egress tells them apart by PSID.

The scenarios `srv6` and `mpls` differ only in their example and their PSIDs.
"""

import time
from collections.abc import Mapping

from psid_agent.client import terminal
from psid_agent.lab import collector, readings, topologies, traffic
from psid_agent.lab.agents import Agent
from psid_agent.lab.demo.stage import expect, say
from psid_agent.lab.network import Lab
from psid_agent.model import NAMESPACE

Psids = Mapping[str, str | int]  # by policy

TRANSIT = "transit1", "transit2"


def srv6(lab: Lab) -> None:
    _play(lab, "srv6", {"gold": "2001:db8:c:f001::", "bronze": "2001:db8:c:f002::"})


def mpls(lab: Lab) -> None:
    _play(lab, "mpls", {"gold": 20001, "bronze": 20002})


def _play(lab: Lab, plane: str, psids: Psids) -> None:
    say("client - headend - transit1 - transit2 - egress - server")
    topologies.line(lab)
    agents = topologies.start_example(lab, plane, collector.LISTEN)
    _count_in_transit(agents, plane, "false")
    say(f"Configured four routers over NETCONF, from examples/{plane}.")

    say("Sending TCP and UDP through two policies that share one segment list:")
    client, server = lab["client"], lab["server"]
    traffic.tcp(client, server, "198.51.100.10", 2_000_000)
    traffic.tcp(client, server, "2001:db8:2::20", 500_000)
    _send_udp(lab, 1000, 300)
    before = _report(agents, psids)
    expect(
        not any(before[name][psid] for name in TRANSIT for psid in psids.values()),
        "transit nodes count nothing yet",
    )

    _count_in_transit(agents, plane, "true")
    say("With intermediate processing on, and 200 and 50 more datagrams:")
    _send_udp(lab, 200, 50)
    after = _report(agents, psids)
    for psid, sent in zip(psids.values(), (200, 50), strict=True):
        for name in (*TRANSIT, "egress"):
            expect(after[name][psid] - before[name][psid] == sent, f"{name} counts {sent} more")

    say("The same counters, read from the egress over gNMI with a client certificate:")
    streamed = collector.packets(agents["egress"], plane)
    terminal.show(("PSID", "Packets"), streamed.items())
    expect(
        streamed == {str(psid): count for psid, count in after["egress"].items()},
        "gNMI and NETCONF agree",
    )


def _count_in_transit(agents: dict[str, Agent], plane: str, value: str) -> None:
    switch = f"<{plane}><intermediate-processing>{value}</intermediate-processing></{plane}>"
    for name in TRANSIT:
        agents[name].edit(f'<path-segment xmlns="{NAMESPACE}">{switch}</path-segment>')


def _send_udp(lab: Lab, gold: int, bronze: int) -> None:
    for address, count in (("2001:db8:2::10", gold), ("198.51.100.20", bronze)):
        arrived = traffic.udp(lab["client"], lab["server"], address, count)
        expect(arrived == count, f"all {count} datagrams to {address} arrive")
    time.sleep(0.1)


def _report(agents: dict[str, Agent], psids: Psids) -> dict[str, dict[str | int, int]]:
    """Print the counters along both paths, and return the packets by node and PSID."""
    sent = readings.sent(agents["headend"].state())
    counted = {name: readings.received(agents[name].state()) for name in (*TRANSIT, "egress")}
    terminal.show(
        ("Policy", "PSID", "Sent", *counted, "Octets"),
        [
            (
                *(policy, str(psid), sent[psid].packets),
                *(each[psid].packets for each in counted.values()),
                counted["egress"][psid].octets,
            )
            for policy, psid in psids.items()
        ],
    )
    for policy, psid in psids.items():
        expect(sent[psid] == counted["egress"][psid], f"the egress counts what {policy} sent")
        expect(sent[psid].packets > 0, f"{policy} carries traffic")
    return {name: {psid: c.packets for psid, c in each.items()} for name, each in counted.items()}
