"""What users have copied from the last release's examples still works."""

import pytest

from psid_agent import remote
from tests.rig.commands import validate

NETWORKS = "loss", "mpls", "mpls-nested", "protection", "srv6", "stamp"


@pytest.mark.parametrize("network", NETWORKS)
def test_a_released_network_is_valid_and_each_of_its_nodes_comes_into_force(
    released, xdp_router, network
):
    directory = released / "examples" / network
    assert validate("--domain", directory)[0] == 0
    for file in directory.iterdir():
        whole = remote.as_edit(file.read_text())
        xdp_router.session.edit_config(whole, target="running", default_operation="replace")
        assert "error" not in xdp_router.state("<dataplane/>")["dataplane"]
