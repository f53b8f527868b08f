"""One network for all tests, since an agent takes long to start under emulation."""

import pytest

from psid_agent.lab import agents, topologies
from psid_agent.lab.network import Lab
from tests.rig.documents import document


class Network:
    """client - headend - transit1 - egress - server. transit1 is plain Linux."""

    def __init__(self, lab):
        topologies.line(lab, ["headend", "transit1", "egress"])
        self.lab, self.linux = lab, lab["transit1"]
        self.agents = {name: lab.agent(lab[name]) for name in ("headend", "egress")}
        agents.start_all(list(self.agents.values()))

    def configure(self, name, backend="xdp", **members):
        node = self.lab[name]
        interfaces = [{"name": node.port(peer)} for peer in node.neighbours]
        whole = document(dataplane={"backend": backend, "interface": interfaces}, **members)
        self.agents[name].edit(whole.replace(">", ' nc:operation="replace">', 1))


@pytest.fixture(scope="session")
def network():
    with Lab() as lab:
        yield Network(lab)
