"""A tenant's routes have prefixes as their keys, with slashes and colons in them."""

import grpc
import pytest

from psid_agent.lab.collector import get
from tests.rig.documents import policy, tenant
from tests.rig.packets import FAR
from tests.rig.streams import SYNC, Stream


def policy_of(prefix):
    return f"/path-segment/tenant[name=red]/route[prefix={prefix}]/policy"


@pytest.fixture(autouse=True)
def routes(target):
    target.edit(
        policy=[policy(name, [], [FAR]) for name in ("four", "six")],
        tenant=tenant("red", 10, ("10.0.0.0/8", "four"), ("2001:db8::/32", "six")),
    )


@pytest.mark.parametrize(
    ("prefix", "found"),
    [
        ("10.0.0.0/8", {"10.0.0.0/8": "four"}),
        ("2001:0DB8::1/32", {"2001:db8::/32": "six"}),
        ("*", {"10.0.0.0/8": "four", "2001:db8::/32": "six"}),
    ],
)
def test_get_finds_a_route_by_any_spelling_of_its_prefix(stub, prefix, found):
    updates = get(stub, policy_of(prefix))
    assert {each.path.elem[2].key["prefix"]: each.val.string_val for each in updates} == found


@pytest.mark.parametrize(
    ("prefix", "code"),
    [
        ("10.0.0.0/9", "NOT_FOUND"),
        ("10.0.0.0", "INVALID_ARGUMENT"),
        ("10.0.0.0/33", "INVALID_ARGUMENT"),
        ("10.0.0.0/-1", "INVALID_ARGUMENT"),
    ],
)
def test_an_absent_route_is_told_from_a_bad_key(stub, prefix, code):
    with pytest.raises(grpc.RpcError) as caught:
        get(stub, policy_of(prefix))
    assert caught.value.code().name == code


def test_a_subscriber_sees_a_route_change_and_go(target, stub):
    prefix = "2001:db8::/32"
    with Stream(stub, policy_of(prefix), mode="ON_CHANGE") as stream:
        assert [stream.next(), stream.next()] == [{policy_of(prefix): "six"}, SYNC]
        target.edit(tenant=tenant("red", 10, (prefix, "four")))
        assert stream.next() == {policy_of(prefix): "four"}
        target.edit(tenant={"name": "red", "route": {"prefix": prefix, "operation": "delete"}})
        ((gone, value),) = stream.next().items()
        assert (f"route[prefix={prefix}]" in gone, value) == (True, None)
