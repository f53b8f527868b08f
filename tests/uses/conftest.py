import pytest

from psid_agent.lab import topologies
from psid_agent.lab.network import Lab
from tests.rig.diamond import Diamond, Mpls, Srv6


@pytest.fixture(scope="package")
def shared_diamond():
    with Lab() as lab, Diamond(lab) as diamond:
        topologies.read_all(diamond.agents, "<policy/>")  # the slow first read is in no test's wait
        yield diamond
        for agent in diamond.agents.values():
            assert "Traceback" not in agent.log.read_text()


@pytest.fixture(params=["srv6-xdp", "srv6-kernel", "mpls-xdp"])
def net(shared_diamond, request):
    plane, backend = request.param.split("-")
    shared_diamond.reset({"srv6": Srv6, "mpls": Mpls}[plane](), backend)
    return shared_diamond


@pytest.fixture
def srv6_net(shared_diamond):
    """The same, for a test that the data plane makes no difference to."""
    shared_diamond.reset(Srv6(), "xdp")
    return shared_diamond
