"""The scenario `loss`: packets vanish from a running flow, and the counters say how many and where."""

import time

from psid_agent import loss
from psid_agent.client.views import show_periods
from psid_agent.lab import topologies
from psid_agent.lab.cable import Cable
from psid_agent.lab.demo.stage import expect, say
from psid_agent.lab.flow import MARKER, Flow
from psid_agent.lab.network import Lab

_DROPPED = 137
_DELAY = 0.004


def lossy_link(lab: Lab) -> None:
    say("client - headend - transit1 ~ transit2 - egress - server")
    headend, transit1, transit2, egress = (lab.router(*e) for e in topologies.LOCATORS.items())
    lab.link(headend, transit1)
    lab.link(transit2, egress)
    topologies.add_hosts(lab)
    with Cable(lab, transit1, transit2) as cable:
        lab.route_locators()
        agents = topologies.start_example(lab, "loss")
        say("Configured four routers over NETCONF, from examples/loss. PSIDs swap twice a second.")
        say(
            f"The link marked ~ takes {_DELAY * 1000:g} ms, and is about to drop {_DROPPED} packets:"
        )
        cable.forward.delay(_DELAY)
        topologies.read_all(agents, loss.SUBTREE)
        time.sleep(0.8)  # until a whole period can be counted
        with Flow(lab["client"], lab["server"], "198.51.100.10", 1000) as flow:
            flow.go_on(1000)
            cable.forward.drop(_DROPPED, MARKER)
            flow.go_on(1000)
        time.sleep(0.8)  # until the last one has closed
        periods = loss.compare(topologies.read_all(agents, loss.SUBTREE))
    show_periods(periods)
    links = [link for period in periods for link in period.lost_between]
    expect(sum(link.lost for link in links) == flow.lost == _DROPPED, f"{_DROPPED} are lost")
    expect({link[:2] for link in links} == {("transit1", "transit2")}, "the right link is named")
    expect(all(p.delay >= _DELAY * 1e9 for p in periods if p.delay), "the link's delay shows")
