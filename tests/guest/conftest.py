"""One guest and one network for all tests, since an agent takes long to start under emulation."""

from pathlib import Path

import pytest

from tests.rig import guest
from tests.rig.guest_network import Network
from tests.rig.twins import Twin


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.timeout(2 * guest.SECONDS))


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    with guest.booted(tmp_path_factory.mktemp("guest")) as booted:
        network = Network(booted)
        yield network
        for agent in network.agents.values():
            assert "Traceback" not in agent.log.read_text()


@pytest.fixture(scope="session")
def edge(network):
    """The egress, with more interfaces."""
    return Twin(network, network.lab["egress"])
