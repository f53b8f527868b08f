"""An edit on top of --base ends as it would on a live agent."""

import pytest
from ncclient.operations import RPCError

from psid_agent import remote
from psid_agent.validate import checking
from tests.rig.commands import validate
from tests.rig.documents import document, policy, psids
from tests.rig.packets import END, FAR, NEW_PSID, PSID

DELETE = {"operation": "delete"}

EDITS = {
    "merge": ({"srv6": {"psid": psids(NEW_PSID, locator="main")}}, True),
    "delete by another spelling": ({"srv6": {"psid": {"id": PSID.upper(), **DELETE}}}, True),
    "delete a leaf": ({"srv6": {"p_flag_processing": DELETE}}, True),
    "replace a container": ({"srv6": {"operation": "replace", "p_flag_bit": 6}}, True),
    "remove what is absent": ({"srv6": {"psid": {"id": NEW_PSID, "operation": "remove"}}}, True),
    "create": ({"policy": {**policy("p", ["::/0"], [FAR]), "operation": "create"}}, True),
    "delete what is absent": ({"srv6": {"psid": {"id": NEW_PSID, **DELETE}}}, False),
    "create what exists": ({"srv6": {"psid": {"id": PSID, "operation": "create"}}}, False),
    "clash with the base": ({"srv6": {"psid": psids(END)}}, False),
    "delete what is needed": (
        {"srv6": {"source_address": DELETE}, "policy": policy("p", [], [FAR])}, False,
    ),
}  # fmt: skip


@pytest.fixture
def router(xdp_router):
    return xdp_router


def running(router):
    return checking.parse(remote.read_xml(router.session, source="running"), "running")


@pytest.mark.parametrize(("members", "is_valid"), EDITS.values(), ids=EDITS)
def test_the_outcome_is_the_agent_s(router, members, is_valid):
    checked = checking.check(checking.parse(document(**members), "edit"), running(router))
    assert checked.is_valid is is_valid
    if is_valid:
        router.edit(**members)
        assert checked.config == checking.check(running(router)).config
    else:
        with pytest.raises(RPCError):
            router.edit(**members)


def test_an_error_that_an_edit_causes_in_the_base_is_placed_there(tmp_path):
    base = tmp_path / "base.xml"
    locator = {"name": "main", "prefix": "2001:db8:c::/48"}
    base.write_text("\n" + document(srv6={"locator": locator, "psid": psids(PSID, locator="main")}))
    edit = document(srv6={"locator": {"name": "main", **DELETE}})
    status, (line,) = validate("-", "--base", base, stdin=edit)
    assert (status, line.startswith(f"{base}:2: "), "no locator 'main'" in line) == (1, True, True)
