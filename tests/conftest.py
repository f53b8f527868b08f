import os

import pytest
from hypothesis import HealthCheck, settings

from psid_agent.lab.network import Lab
from tests.rig.router import Router

# The same examples on every run, so that a failure can be repeated.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_configure():
    if os.geteuid() != 0:
        raise pytest.UsageError("the tests need root and the runtime: sudo make test")


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="session", params=["xdp", "kernel"])
def shared_router(request):
    with Lab() as lab:
        router = Router(lab, backend=request.param).start()
        yield router
        assert router.stop() == 0
        assert "Traceback" not in router.agent.log.read_text()


@pytest.fixture
def router(shared_router):
    """A running endpoint with every counter at zero. Tests may change its configuration only."""
    shared_router.configure()
    return shared_router


@pytest.fixture
def own_router(lab):
    """The same, for a test that restarts it or changes its network."""
    router = Router(lab).start()
    router.configure()
    yield router
    router.stop()
    assert "Traceback" not in router.agent.log.read_text()
