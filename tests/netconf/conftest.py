"""Tests that take `server` run against both front ends, and those that take `builtin` against ours."""

from contextlib import ExitStack, contextmanager

import pytest

from psid_agent.lab.agents import Credentials
from psid_agent.lab.network import Lab
from tests.rig import netopeer2
from tests.rig.router import Router

USERS = "admin", "viewer"

# Where netopeer2 2.8.7 departs from the RFCs. The tests hold the built-in endpoint to the RFCs.
NETOPEER2_DEVIATIONS = {
    "a value out of range": "operation-failed, not invalid-value (RFC 7950, 8.3.1)",
    "without its key": "operation-failed, not missing-element (RFC 7950, 8.3.1)",
    "a segment with no value": "app-tag mandatory-choice, not missing-choice (RFC 7950, 15.6)",
    "-a must]": "no app-tag must-violation (RFC 7950, 15.4)",
    "delete_without_its_namespace": "the attribute is ignored, not refused (RFC 6241, appendix A)",
    "a_failed_commit_arms_nothing": "a confirmed commit that failed stays armed (RFC 6241, 8.4)",
    "a_modified_candidate_cannot": "operation-failed, not lock-denied (RFC 6241, 7.5)",
    "filters_that_match_nothing": "an error for an unknown namespace (RFC 6241, 6.2.1)",
    "advertised_content_id": "the capability and the library differ (RFC 8526, 2)",
}


def pytest_collection_modifyitems(items):
    for item in items:
        for name, reason in NETOPEER2_DEVIATIONS.items():
            if "[netopeer2" in item.name and name in item.name:
                item.add_marker(pytest.mark.xfail(reason=f"netopeer2: {reason}"))


@contextmanager
def front_end(name):
    if name == "netopeer2":
        netopeer2.require("netopeer2-server")
    with Lab() as lab, ExitStack() as stack:
        options = [Credentials(lab.directory).option("viewer")]
        router = Router(lab, *options, *(["--netconf=external"] if name == "netopeer2" else []))
        router.front_end = name
        router.agent.start()
        if name == "netopeer2":
            stack.enter_context(netopeer2.Server(router.agent, USERS))
        router.open_session()
        stack.callback(router.close_session)
        yield router
        assert "Traceback" not in router.agent.log.read_text()


@pytest.fixture(scope="package")
def shared_builtin():
    with front_end("builtin") as router:
        yield router


@pytest.fixture(scope="package")
def shared_netopeer2():
    with front_end("netopeer2") as router:
        yield router


def reset(router):
    router.configure()
    router.session.discard_changes()
    return router


@pytest.fixture(params=["builtin", "netopeer2"])
def server(request):
    return reset(request.getfixturevalue(f"shared_{request.param}"))


@pytest.fixture
def builtin(shared_builtin):
    return reset(shared_builtin)


@pytest.fixture
def other(server):
    """A second session of admin's."""
    with server.agent.connect() as session:
        yield session


@pytest.fixture
def viewer(server):
    with server.agent.connect("viewer") as session:
        yield session
