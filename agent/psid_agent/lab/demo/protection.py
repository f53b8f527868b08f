"""The scenario `protection`: each packet takes two paths, and a cut of either loses none."""

import time

from psid_agent.client import terminal
from psid_agent.client.views import VIEWS
from psid_agent.lab import topologies, traffic
from psid_agent.lab.agents import Agent
from psid_agent.lab.demo.stage import DIAMOND, expect, say
from psid_agent.lab.flow import Flow
from psid_agent.lab.network import Lab
from psid_agent.model.reader import Json

_SERVER = "198.51.100.10"


def one_plus_one(lab: Lab) -> None:
    say(DIAMOND)
    topologies.diamond(lab)
    egress = topologies.start_example(lab, "protection")["egress"]
    say("Configured four routers over NETCONF, from examples/protection. 500 packets go both ways:")
    arrived = traffic.udp(lab["client"], lab["server"], _SERVER, 500)
    time.sleep(0.1)
    counters = _show(egress)["counters"]
    expect(arrived == int(counters["forwarded"]) == 500, "one copy of each packet is forwarded")
    expect(int(counters["discarded"]) == 500, "the other is discarded")

    say("The egress's agent is stopped. Under 2,000 packets a second, each path is cut in turn:")
    egress.stop()
    with Flow(lab["client"], lab["server"], _SERVER, 2000) as flow:
        for way in ("north", "south"):
            flow.go_on(500)
            lab[way].ip(f"route add blackhole {lab['egress'].locator} metric 1")
            flow.go_on(1000)
            lab[way].ip(f"route del blackhole {lab['egress'].locator} metric 1")
    members = _show(egress.start())["member"]
    expect(all(int(each["missing"]) for each in members), "each path has missed packets")
    say(f"Of {flow.sent:,} packets, {flow.lost} were lost and {flow.duplicated} came twice.")
    expect((flow.lost, flow.duplicated) == (0, 0), "each packet arrives exactly once")


def _show(egress: Agent) -> Json:
    state = egress.state()
    for view in (VIEWS["psids"], VIEWS["copies"]):
        terminal.show(view.headings, view.rows(state))
    group: Json = state["protection-group"][0]
    return group
