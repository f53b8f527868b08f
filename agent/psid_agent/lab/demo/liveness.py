"""The scenario `stamp`: probes measure two bidirectional paths, and move the traffic off a dead one."""

import time

from psid_agent.client import terminal
from psid_agent.client.views import VIEWS
from psid_agent.lab import topologies
from psid_agent.lab.agents import Agent
from psid_agent.lab.demo.stage import DIAMOND, expect, notifications, say
from psid_agent.lab.flow import Flow
from psid_agent.lab.network import Lab
from psid_agent.model import documents


def stamp(lab: Lab) -> None:
    say(DIAMOND)
    topologies.diamond(lab)
    agents = topologies.start_example(lab, "stamp")
    headend, egress = agents["headend"], agents["egress"]
    say("Configured four routers over NETCONF, from examples/stamp. Both ends probe every 20 ms.")
    say("The first probes are lost, since the egress was configured last.")
    _await_paths(agents, "north")
    for _ in range(2):
        time.sleep(1)
        _show(headend)
    for *_, entry in documents.probed(headend.state()):
        delays = (int(entry["statistics"][name]["mean"]) for name in ("one-way", "round-trip"))
        expect(0 < next(delays) < next(delays), "the way out is part of the round trip")

    with (
        notifications(headend, "stamp-event", "active-path-changed") as show_next,
        Flow(lab["client"], lab["server"], "198.51.100.10", 1000) as flow,
    ):
        time.sleep(0.5)
        say("With 1,000 packets a second running, the link from north to the egress is cut:")
        lab["north"].ip("link set to-egress down")
        expect(show_next().get("event") == "down", "the north path goes down")
        expect(show_next().get("active-candidate-path") == "south", "the traffic moves south")
        _await_paths(agents, "south")
        time.sleep(0.5)
    print()
    _show(headend)
    terminal.show(VIEWS["psids"].headings, VIEWS["psids"].rows(egress.state()), "At the egress")
    say(f"Of {flow.sent:,} packets, {flow.lost} were lost. The egress has moved its direction too.")
    expect(flow.sent - 1 in flow.arrived, "the flow goes on over the south path")


def _show(agent: Agent) -> None:
    terminal.show(VIEWS["stamp"].headings, VIEWS["stamp"].rows(agent.state()))


def _await_paths(agents: dict[str, Agent], name: str) -> None:
    deadline = time.monotonic() + 10
    for end in ("headend", "egress"):
        while agents[end].state("<policy/>")["policy"][0].get("active-candidate-path") != name:
            expect(time.monotonic() < deadline, f"the {end} takes the {name} path")
            time.sleep(0.1)
