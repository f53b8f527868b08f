"""Two policies share a segment list, and the egress tells them apart by PSID."""

import time

from psid_agent.cli import terminal
from psid_agent.demo.stage import expect, say
from psid_agent.lab import collector, readings, topologies, traffic
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from psid_agent.model import NAMESPACE

PSIDS = {"gold": "2001:db8:c:f001::", "bronze": "2001:db8:c:f002::"}
TRANSIT = "transit1", "transit2"

_INTERMEDIATE_ON = f"""<path-segment xmlns="{NAMESPACE}">
  <srv6><intermediate-processing>true</intermediate-processing></srv6>
</path-segment>"""


def play(lab: Lab) -> None:
    say("client - headend - transit1 - transit2 - egress - server")
    topologies.line(lab)
    agents = topologies.start_example(lab, "srv6", collector.LISTEN)
    say("Configured four routers over NETCONF, from examples/srv6.")

    say("Sending TCP and UDP through two policies that share one segment list:")
    client, server = lab["client"], lab["server"]
    traffic.tcp(client, server, "198.51.100.10", 2_000_000)
    traffic.tcp(client, server, "2001:db8:2::20", 500_000)
    _send_udp(lab, 1000, 300)
    before = _report(agents)
    expect(
        not any(before[name][psid] for name in TRANSIT for psid in PSIDS.values()),
        "transit nodes count nothing yet",
    )

    for name in TRANSIT:
        agents[name].edit(_INTERMEDIATE_ON)
    say("With intermediate processing on, and 200 and 50 more datagrams:")
    _send_udp(lab, 200, 50)
    after = _report(agents)
    for psid, sent in zip(PSIDS.values(), (200, 50), strict=True):
        for name in (*TRANSIT, "egress"):
            expect(after[name][psid] - before[name][psid] == sent, f"{name} counts {sent} more")

    say("The same counters, read from the egress over gNMI with a client certificate:")
    streamed = collector.packets(agents["egress"])
    terminal.show(("PSID", "Packets"), streamed.items())
    expect(streamed == after["egress"], "gNMI and NETCONF agree")


def _send_udp(lab: Lab, gold: int, bronze: int) -> None:
    for address, count in (("2001:db8:2::10", gold), ("198.51.100.20", bronze)):
        arrived = traffic.udp(lab["client"], lab["server"], address, count)
        expect(arrived == count, f"all {count} datagrams to {address} arrive")
    time.sleep(0.1)


def _report(agents: dict[str, Agent]) -> dict[str, dict[str, int]]:
    """Print the counters along both paths, and return the packets by node and PSID."""
    sent = readings.sent(agents["headend"].state())
    counted = {name: readings.received(agents[name].state()) for name in (*TRANSIT, "egress")}
    terminal.show(
        ("Policy", "PSID", "Sent", *counted, "Octets"),
        [
            (
                *(policy, psid, sent[psid].packets),
                *(each[psid].packets for each in counted.values()),
                counted["egress"][psid].octets,
            )
            for policy, psid in PSIDS.items()
        ],
    )
    for policy, psid in PSIDS.items():
        expect(sent[psid] == counted["egress"][psid], f"the egress counts what {policy} sent")
        expect(sent[psid].packets > 0, f"{policy} carries traffic")
    return {name: {psid: c.packets for psid, c in each.items()} for name, each in counted.items()}
