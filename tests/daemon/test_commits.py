"""A commit is all or nothing, and the dataplane follows running."""

import signal

import pytest
from ncclient.operations import RPCError

from tests.rig.documents import document, numbered_psids, policy, psids
from tests.rig.packets import DT46, FAR, FAR_PSID, NEW_PSID, NEXT, OTHER_PSID, PSID, SRH, srv6, udp4
from tests.rig.router import Router
from tests.rig.subscribers import Subscriber, sysrepocfg
from tests.rig.waiting import eventually

SWAP = {"psid": [{"id": PSID, "operation": "delete"}, {"id": NEW_PSID}]}


def probe(router, *ids):
    """Send one packet with each PSID, and return the counts."""
    for psid in ids:
        router.forward(srv6([DT46], psid))
    return router.counted()


def test_a_refusal_names_the_node_and_the_reason_and_changes_nothing(router):
    probe(router, PSID)
    outside = {"id": "2001:db8:99:1::", "locator": "main"}
    with pytest.raises(RPCError) as refusal:
        router.edit(srv6={"psid": [*SWAP["psid"], outside]})

    assert refusal.value.path == "/ps:path-segment/ps:srv6/ps:psid[ps:id='2001:db8:99:1::']"
    assert refusal.value.message == "2001:db8:99:1:: is outside locator 'main' (2001:db8:c::/48)"
    assert probe(router, PSID, NEW_PSID) == {PSID: 2}


def test_an_edit_leaves_counters_alone_and_a_removal_resets_them(router):
    router.edit(policy=policy("p", ["198.51.100.0/24"], [NEXT, FAR], FAR_PSID))
    router.forward(udp4())
    probe(router, PSID, OTHER_PSID)

    router.edit(
        srv6={
            "psid": [{"id": PSID, "description": "x"}, {"id": OTHER_PSID, "operation": "delete"}]
        },
        policy=policy("p", [], [FAR, NEXT], FAR_PSID),
    )
    router.edit(srv6={"psid": psids(OTHER_PSID)})

    assert router.counted() == {PSID: 1}
    assert router.forward(udp4())[SRH].addresses == [NEXT, FAR, FAR_PSID]
    assert router.sent()[FAR_PSID].packets == 2


def test_a_leaf_that_is_deleted_goes_back_to_its_default(router):
    router.edit(srv6={"p_flag_bit": 6})
    assert probe(router, PSID) == {}
    router.edit(srv6={"p_flag_bit": {"operation": "delete"}})
    assert probe(router, PSID) == {PSID: 1}


def test_a_name_that_looks_like_a_mark_in_a_diff_stays_text(router):
    name = '{"yang:operation":"create"}'
    router.edit(policy=policy(name, ["198.51.100.0/24"], [NEXT, FAR], FAR_PSID))
    router.forward(udp4())
    assert router.sent()[FAR_PSID].packets == 1  # state is joined to running by the name


def test_clear_counters_clears_one_psid_one_policy_or_all(router):
    router.edit(policy=policy("p", ["198.51.100.0/24"], [FAR], FAR_PSID))
    router.forward(udp4())
    probe(router, PSID, OTHER_PSID, NEW_PSID)

    router.call("clear-counters", "<psid>2001:DB8:C:F001:0::</psid>")
    assert (router.counted(), router.sent()[FAR_PSID].packets) == ({OTHER_PSID: 1}, 1)
    router.call("clear-counters", "<policy>p</policy>")
    assert (router.counted(), router.sent()[FAR_PSID].packets) == ({OTHER_PSID: 1}, 0)
    assert router.drops() == {"unknown-psid": 1}
    router.call("clear-counters")
    assert (router.counted(), router.drops()) == ({}, {})
    with pytest.raises(RPCError, match="there is no PSID 2001:db8:c:f003::"):
        router.call("clear-counters", f"<psid>{NEW_PSID}</psid>")


def test_a_veto_by_another_subscriber_is_undone_with_counters_intact(own_router):
    router = own_router
    probe(router, PSID)
    with Subscriber(router.agent, "veto"), pytest.raises(RPCError, match="vetoed"):
        router.edit(srv6=SWAP)
    assert probe(router, PSID, NEW_PSID) == {PSID: 2}


def test_after_a_commit_that_timed_out_the_dataplane_equals_running(own_router):
    router = own_router
    probe(router, PSID)
    router.agent.process.send_signal(signal.SIGSTOP)
    result = sysrepocfg(router.agent, document(srv6=SWAP), "--timeout=1")
    router.agent.process.send_signal(signal.SIGCONT)

    assert result.returncode != 0
    router.edit(srv6={"psid": {"id": OTHER_PSID, "description": "the agent has caught up"}})
    assert probe(router, PSID, NEW_PSID) == {PSID: 2}


def test_a_commit_whose_client_dies_halfway_is_undone(own_router):
    router = own_router
    probe(router, PSID)
    with Subscriber(router.agent, "kill"):
        assert sysrepocfg(router.agent, document(srv6=SWAP)).returncode == -signal.SIGKILL
    eventually(lambda: "without an outcome" in router.agent.log.read_text(), 60)
    assert probe(router, PSID, NEW_PSID) == {PSID: 2}


def test_a_commit_past_the_table_s_size_is_refused_whole(lab):
    router = Router(lab, "--max-psids=100").start()
    router.configure()
    with pytest.raises(RPCError, match="there are 101 PSIDs, and the limit is 100"):
        router.edit(srv6={"psid": psids(*numbered_psids(99))})
    assert len(router.state()["srv6"]["psid"]) == 2

    for batch in (numbered_psids(200)[:100], numbered_psids(200)[100:]):  # a full table, replaced
        router.configure(srv6={"psid": psids(*batch)})
        assert probe(router, batch[-1]) == {batch[-1]: 1}
