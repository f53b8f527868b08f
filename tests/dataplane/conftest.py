import pytest

from psid_agent.lab.network import Lab
from tests.rig.provider_edge import STEERED, ProviderEdge


@pytest.fixture(scope="package")
def shared_pe():
    with Lab() as lab:
        router = ProviderEdge(lab).start()
        yield router
        assert router.stop() == 0
        assert "Traceback" not in router.agent.log.read_text()


@pytest.fixture(params=["xdp", "kernel"])
def bare_pe(shared_pe, request):
    """A provider edge for the test to configure. What it changes in Linux, it has to undo."""
    shared_pe.backend = request.param
    return shared_pe


@pytest.fixture
def pe(bare_pe):
    """The same with one policy and no tenants, and every counter at zero."""
    bare_pe.configure(policy=STEERED)
    return bare_pe
