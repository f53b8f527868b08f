"""Reads that are large enough for a worker answer as small ones do."""

import grpc
import pytest
from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2

from psid_agent.gnmi import server
from psid_agent.lab import collector
from psid_agent.model import NAMESPACE
from tests.rig import processes
from tests.rig.documents import NC, numbered_psids, psids
from tests.rig.packets import DT46, OTHER_PSID, PSID, srv6
from tests.rig.waiting import eventually

MANY = numbered_psids(3000)
PACKETS = "/path-segment/srv6/psid/counters/packets"


@pytest.fixture
def large(target):
    target.edit(srv6={"psid": psids(*MANY)})
    return target


def subscribe(stub, path, **subscription):
    wanted = {
        "encoding": "PROTO",
        "subscription": [{"path": gnmi_path_generator(path), **subscription}],
    }
    return stub.Subscribe(iter([gnmi_pb2.SubscribeRequest(subscribe=wanted)]), timeout=60)


def test_a_large_get_has_every_entry_and_its_errors(large, stub):
    assert collector.packets(large.agent, "srv6") == dict.fromkeys([*MANY, OTHER_PSID], 0) | {
        PSID: 3
    }
    with pytest.raises(grpc.RpcError) as caught:
        collector.get(stub, "/path-segment/srv6/psid/description")
    assert caught.value.code() == grpc.StatusCode.NOT_FOUND


def test_a_large_get_is_pruned_by_nacm(large):
    def rule(operation):
        large.edit_xml(
            f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:p="{NAMESPACE}"
                xmlns:nc="{NC}"><groups><group nc:operation="{operation}"><name>few</name>
                <user-name>collector</user-name></group></groups>
              <rule-list nc:operation="{operation}"><name>few</name><group>few</group>
                <rule><name>one</name><action>deny</action>
                  <path>/p:path-segment/p:srv6/p:psid[p:id='{PSID}']</path></rule>
              </rule-list></nacm>"""
        )

    rule("create")
    try:
        assert collector.packets(large.agent, "srv6").keys() == {*MANY, OTHER_PSID}
    finally:
        rule("delete")


def test_a_large_subscription_sends_only_what_changed_and_ends_with_its_client(large, stub):
    stream = subscribe(stub, PACKETS, mode="ON_CHANGE")
    first = list(iter(lambda: len(next(stream).update.update), 0))
    assert sum(first) == len(MANY) + 2
    large.forward(srv6([DT46], PSID))
    (update,) = next(stream).update.update
    assert (update.path.elem[2].key["id"], update.val.uint_val) == (PSID, 4)
    large.edit(srv6={"psid": psids(MANY[0], operation="delete")})
    (gone,) = next(stream).update.delete
    assert gone.elem[2].key["id"] == MANY[0]
    stream.cancel()
    eventually(lambda: not processes.workers(large.agent))


def test_one_user_s_calls_keep_nobody_else_out(target, stub):
    path = "/path-segment/srv6/p-flag-bit"
    streams = [subscribe(stub, path, sample_interval=10**11) for _ in range(server.CALLS_PER_USER)]
    try:
        assert all(next(each).update.update for each in streams)
        with pytest.raises(grpc.RpcError) as caught:
            collector.get(stub, path)
        assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        with collector.stub(target.agent, "another") as another:
            assert collector.get(another, path)[0].val.uint_val == 7
    finally:
        for each in streams:
            each.cancel()
