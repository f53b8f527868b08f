import pytest

from psid_agent.lab import collector
from psid_agent.lab.network import Lab
from tests.rig.packets import DT46, PSID, srv6
from tests.rig.router import Router


@pytest.fixture(scope="package")
def shared_target():
    with Lab() as lab:
        router = Router(lab, collector.LISTEN).start()
        yield router
        assert router.stop() == 0
        log = router.agent.log.read_text()
        assert "Traceback" not in log, log[log.find("Traceback") :]


@pytest.fixture
def target(shared_target):
    """A router that serves gNMI, and has counted three packets under PSID."""
    shared_target.configure()
    for _ in range(3):
        shared_target.forward(srv6([DT46], PSID))
    return shared_target


@pytest.fixture
def stub(target):
    with collector.stub(target.agent) as client:
        yield client
