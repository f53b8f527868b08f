"""The validator and a live agent agree."""

import pytest
from lxml import etree
from ncclient.operations import RPCError

from tests.rig.commands import validate
from tests.rig.corpus import DOUBTFUL, INVALID, VALID, routed
from tests.rig.documents import NC, document


def replace_all(router, xml):
    source = f'<source xmlns="{NC}"><config>{xml}</config></source>'
    router.session.copy_config(etree.fromstring(source), "running")


@pytest.mark.parametrize("members", VALID.values(), ids=VALID)
def test_both_accept(shared_router, members):
    assert validate("-", stdin=document(**members)) == (0, [])
    replace_all(shared_router, document(**members))


@pytest.mark.parametrize(("members", "reason"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_both_accept_with_a_warning(shared_router, members, reason):
    status, (warning,) = validate("-", stdin=document(**members))
    assert (status, reason in warning) == (0, True), warning
    replace_all(shared_router, document(**members))
    assert reason in shared_router.agent.log.read_text()


def test_both_accept_host_bits_which_only_the_validator_sees(shared_router):
    members = routed("10.0.0.1/8", "2001:DB8::1/32")
    status, warnings = validate("-", stdin=document(**members))
    assert (status, [line.split()[-1] for line in warnings]) == (0, ["10.0.0.0/8", "2001:db8::/32"])
    replace_all(shared_router, document(**members))


@pytest.mark.parametrize(("members", "reason"), INVALID.values(), ids=INVALID)
def test_both_refuse_and_one_mistake_is_one_error(shared_router, members, reason):
    status, (error,) = validate("-", stdin=document(**members))
    assert (status, reason in error) == (1, True), error
    with pytest.raises(RPCError):
        replace_all(shared_router, document(**members))
