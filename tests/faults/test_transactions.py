"""Whichever step of a commit fails, nothing of it stays and other paths do not notice."""

import errno

import pytest
from ncclient.operations import RPCError

from tests.rig import bystanders, generations, maps
from tests.rig.documents import numbered_psids, policy, psids, sid
from tests.rig.packets import FAR, NEW_PSID
from tests.rig.router import Router
from tests.rig.subscribers import Subscriber
from tests.rig.waiting import eventually

# An edit that writes to each of these maps, which are in the order of writing.
MAPS = "encapsulations", "policies", "local_sids", "steering", "settings"
WIDE = {
    "srv6": {
        "intermediate_processing": True,
        "locator": {"name": "second", "prefix": "2001:db9:c::/48"},
        "local_sid": sid("2001:db9:c:1::", "end"),
        "psid": psids(NEW_PSID),
    },
    "policy": policy("new", ["2001:db8:3::/64"], [FAR]),
}


def snapshot(router):
    """Running, and the maps. Counters move, so of those only the keys."""
    running = router.session.get_config("running").data_xml
    tables = {name: dict(maps.pinned(router, name).items()) for name in MAPS}
    return running, tables, maps.psids(router), set(maps.pinned(router, "list_counters").keys())


def refused(router, complaint, **members):
    before = snapshot(router)
    with pytest.raises(RPCError, match=complaint):
        router.edit(**members)
    eventually(lambda: snapshot(router) == before)  # the reply does not wait for an abort


def test_a_failure_at_any_step_leaves_running_and_the_maps_as_they_were(own_router):
    router = own_router
    with bystanders.unharmed(router):
        refused(router, "p-flag-bit|[Bb]it|range", **WIDE | {"srv6": {"p_flag_bit": 99}})
        refused(router, "is outside", **WIDE | {"srv6": {"psid": psids("3fff::1", locator="main")}})
        with Subscriber(router.agent, "veto"):
            refused(router, "vetoed", **WIDE)
        refused(router, "not an Ethernet", **WIDE, dataplane={"interface": {"name": "lo"}})
        for name in reversed(MAPS):  # there is no thawing, so the failure moves forwards
            maps.freeze(maps.pinned(router, name))
            refused(router, f"cannot write to BPF map {name}", **WIDE)

        router.stop()
        router.start().edit(**WIDE)
        assert NEW_PSID in maps.psids(router)


def test_a_commit_that_finds_a_map_full_is_refused_whole(lab):
    router = Router(lab, "--max-psids=100").start()
    router.configure()
    table, foreign = maps.pinned(router, "srv6_psids"), [n.to_bytes(16) for n in range(1000)]
    with bystanders.unharmed(router):
        with pytest.raises(OSError, match=rf"\[Errno {errno.E2BIG}\]"):
            table.fill(foreign, bytes(table.value_size))
        stored = sorted(set(foreign).intersection(table.keys()))
        for key in stored[:5]:  # so that the commit gets part of the way
            table.discard(key)

        refused(router, "BPF map srv6_psids", srv6={"psid": psids(*numbered_psids(20))})

        for key in foreign:
            table.discard(key)
        router.edit(srv6={"psid": psids(*numbered_psids(20))})
        assert maps.psids(router) == router.stored() >= set(numbered_psids(20))
    assert router.stop() == 0


def test_no_packet_mixes_an_old_segment_list_with_a_new_one(router):
    router.session.edit_config(generations.step(0, 1), target="running")
    with bystanders.unharmed(router, generations.PACKET) as flow:
        for number in range(2, 21):
            router.session.edit_config(generations.step(number - 1, number), target="running")
            flow.go_on(3)

    seen = {generations.of_packet(packet) for packet, _ in flow.arrivals(generations.PORT)}
    assert seen == set(range(1, 21))
    assert router.sent()[generations.path_psid(20)].packets == flow.rounds
