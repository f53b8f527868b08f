"""Edits of one tenant route among many, seen in the packets that it steers."""

import pytest
from ncclient.operations import RPCError

from psid_agent import remote
from tests.rig.documents import policy, tenant
from tests.rig.packets import FAR, NEXT, udp4

MINE, OTHER = "198.51.100.0/25", "198.51.100.128/25"


@pytest.fixture
def router(xdp_router):
    many = [(f"10.0.{n}.0/24", "far") for n in range(200)]
    xdp_router.configure(
        interface=[{"name": "to-west", "tenant": "red"}, {"name": "to-east"}],
        policy=[policy("far", [], [FAR]), policy("next", [], [NEXT])],
        tenant=[
            tenant("red", 10, *many, (MINE, "far"), (OTHER, "far")),
            tenant("blue", 20, (MINE, "far")),
        ],
    )
    return xdp_router


def first_hops(router):
    return [router.forward(udp4(dst=each)).dst for each in ("198.51.100.10", "198.51.100.200")]


def edit_route(router, name, **route):
    router.edit(tenant={"name": name, "route": route})


def test_an_edit_moves_only_its_own_route_in_its_own_tenant(router):
    edit_route(router, "blue", prefix=MINE, policy="next")
    assert first_hops(router) == [FAR, FAR]
    edit_route(router, "red", prefix="198.51.100.77/25", policy="next")
    assert first_hops(router) == [NEXT, FAR]
    edit_route(router, "red", prefix=MINE, operation="delete")
    assert first_hops(router) == ["198.51.100.10", FAR]


def test_a_filter_finds_a_route_by_its_prefix(router):
    subtree = f"<tenant><name>red</name><route><prefix>{MINE}</prefix></route></tenant>"
    (red,) = remote.read(router.session, subtree)["tenant"]
    assert red["route"] == [{"prefix": MINE, "policy": "far"}]


@pytest.mark.parametrize(
    "change",
    [
        {"policy": {"name": "far", "operation": "delete"}},
        {"tenant": {"name": "red", "operation": "delete"}},
        {"tenant": tenant("red", 20, (MINE, "next"))},
    ],
    ids=["a policy in use", "a tenant in use", "another tenant's table"],
)
def test_a_refused_edit_leaves_the_routes_as_they_were(router, change):
    with pytest.raises(RPCError):
        router.edit(**change)
    assert first_hops(router) == [FAR, FAR]
