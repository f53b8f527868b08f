import gc
import io
import os
import subprocess
import tarfile

import pytest
from hypothesis import HealthCheck, settings
from xdist.scheduler import LoadFileScheduling

from psid_agent import shipped
from psid_agent.lab.network import Lab
from tests.rig.router import Router

RELEASED_COMMIT = "64e78e5"

# The same examples on every run, so that a failure can be repeated.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

collect_ignore = ["package"]  # `make test-packages` builds what these need, and runs them


def pytest_configure():
    if os.geteuid() != 0:
        raise pytest.UsageError("the tests need root and the runtime: sudo make test")


def pytest_collection_modifyitems(items):
    """The guest's tests take longest and cannot be shared out, so they start first."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/guest/"))


class OneGuest(LoadFileScheduling):
    """A file's tests go to one worker, and so do all that need the virtual machine."""

    def _split_scope(self, nodeid):
        return "guest" if nodeid.startswith("tests/guest/") else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return OneGuest(config, log) if config.getvalue("dist") == "loadfile" else None


@pytest.fixture(autouse=True)
def collecting_garbage():
    """Commands that run in this process turn it off, and closed sessions would keep their files."""
    gc.enable()


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The files of the last release. This fails in a clone that lacks its commit."""
    checkout, directory = shipped.YANG.parent, tmp_path_factory.mktemp("released")
    git = ["git", "-c", f"safe.directory={checkout}", "-C", checkout]
    tar = subprocess.check_output([*git, "archive", RELEASED_COMMIT])
    with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
        archive.extractall(directory, filter="tar")
    return directory


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="session")
def shared_router():
    with Lab() as lab:
        router = Router(lab).start()
        yield router
        assert router.stop() == 0
        assert "Traceback" not in router.agent.log.read_text()


@pytest.fixture(params=["xdp", "kernel"])
def router(shared_router, request):
    """A running endpoint with every counter at zero. Tests may change its configuration only."""
    shared_router.backend = request.param
    shared_router.configure()
    return shared_router


@pytest.fixture
def xdp_router(shared_router):
    """The same, for a test that the backend makes no difference to, or that only XDP can pass."""
    shared_router.backend = "xdp"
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
