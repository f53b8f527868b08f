"""Subscribe, in each of its modes."""

import time
from pathlib import Path

import grpc
import pytest
from pygnmi.client import gNMIclient
from pygnmi.spec.v080 import gnmi_pb2

from psid_agent.lab import collector
from tests.rig.documents import numbered_psids, psids
from tests.rig.packets import DT46, NEW_PSID, OTHER_PSID, PSID, srv6
from tests.rig.streams import SYNC, Stream

MS = 1_000_000
ALL_PACKETS = "/path-segment/srv6/psid/counters/packets"


def entry(psid):
    return f"/path-segment/srv6/psid[id={psid}]"


def packets(psid):
    return f"{entry(psid)}/counters/packets"


def test_once_sends_the_data_then_one_sync_and_ends(stub):
    with Stream(stub, ALL_PACKETS, "ONCE") as stream:
        assert [stream.next(), stream.next()] == [{packets(PSID): 3, packets(OTHER_PSID): 0}, SYNC]
        assert list(stream.call) == []


def test_each_poll_gets_fresh_data_and_a_sync(target, stub):
    with Stream(stub, packets(PSID), "POLL") as stream:
        for count in (3, 4, 5):
            assert [stream.next(), stream.next()] == [{packets(PSID): count}, SYNC]
            target.forward(srv6([DT46], PSID))
            stream.poll()


def test_sample_repeats_unchanged_values(stub):
    with Stream(stub, packets(PSID), mode="SAMPLE", sample_interval=200 * MS) as stream:
        assert [stream.next(), stream.next()] == [{packets(PSID): 3}, SYNC]
        first = stream.timestamp
        assert [stream.next(), stream.next()] == [{packets(PSID): 3}] * 2
        assert stream.timestamp - first >= 0.39


@pytest.mark.parametrize(
    "mode", [{"mode": "ON_CHANGE"}, {"mode": "SAMPLE", "suppress_redundant": True}], ids=str
)
def test_only_the_leaf_that_changed_is_sent(target, stub, mode):
    with Stream(stub, ALL_PACKETS, updates_only=True, **mode) as stream:
        assert stream.next() == SYNC
        time.sleep(0.3)
        target.forward(srv6([DT46], OTHER_PSID))
        assert stream.next() == {packets(OTHER_PSID): 1}


def test_a_heartbeat_repeats_what_did_not_change(stub):
    with Stream(stub, packets(PSID), mode="ON_CHANGE", heartbeat_interval=300 * MS) as stream:
        assert [stream.next() for _ in range(4)] == [
            {packets(PSID): 3},
            SYNC,
            *[{packets(PSID): 3}] * 2,
        ]


def test_an_entry_created_later_appears_and_a_removed_one_is_deleted(target, stub):
    with Stream(stub, entry(NEW_PSID), mode="ON_CHANGE") as stream:
        assert stream.next() == SYNC
        target.edit(srv6={"psid": psids(NEW_PSID, description="new")})
        seen = stream.next()
        while packets(NEW_PSID) not in seen or f"{entry(NEW_PSID)}/description" not in seen:
            seen |= stream.next()
        assert seen[f"{entry(NEW_PSID)}/description"] == "new"

        target.edit(srv6={"psid": {"id": NEW_PSID, "operation": "delete"}})
        while entry(NEW_PSID) not in (changes := stream.next()):
            assert set(changes.values()) == {None}
        assert changes[entry(NEW_PSID)] is None


def test_target_defined_samples_counters_and_sends_the_rest_on_change(target, stub):
    with Stream(stub, entry(PSID), updates_only=True, mode="TARGET_DEFINED") as stream:
        assert stream.next() == SYNC
        target.forward(srv6([DT46], PSID))
        target.edit(srv6={"psid": psids(PSID, description="now")})
        assert stream.next() == {f"{entry(PSID)}/description": "now"}
        assert stream.next()[packets(PSID)] == 4


def test_pygnmi_subscribes_with_its_defaults(target):
    ca, certificate, key = map(str, collector.certificate(target.agent))
    address = target.agent.address("gnmi")
    with gNMIclient(address, path_root=ca, path_cert=certificate, path_key=key) as client:
        stream = client.subscribe2({"subscription": [{"path": packets(PSID)}], "mode": "once"})
        assert int(next(stream)["update"]["update"][0]["val"]) == 3
        stream.close()


def test_misuse_is_an_invalid_argument(stub):
    def code(call):
        with pytest.raises(grpc.RpcError) as caught:
            list(call)
        return caught.value.code()

    invalid = grpc.StatusCode.INVALID_ARGUMENT
    assert code(stub.Subscribe(iter([gnmi_pb2.SubscribeRequest(poll={})]))) == invalid
    with Stream(stub, ALL_PACKETS, mode="SAMPLE", sample_interval=MS) as stream:
        assert code(stream.call) == invalid
    with Stream(stub, ALL_PACKETS, mode="ON_CHANGE") as stream:
        stream.requests.put(stream.first)
        assert code(stream.call) == invalid


def test_a_subscriber_that_stops_reading_stops_being_sampled(target, stub):
    def busy_seconds():
        fields = Path(f"/proc/{target.agent.process.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / 100

    target.edit(srv6={"psid": psids(*numbered_psids(1000), description="x" * 1000)})
    with Stream(stub, "/path-segment", mode="SAMPLE") as stream:
        stream.next()
        for _ in range(40):  # until the flow-control windows are full
            before = busy_seconds()
            time.sleep(1)
            if busy_seconds() - before < 0.05:
                break
        else:
            pytest.fail("the agent goes on producing data that nobody reads")
        with collector.stub(target.agent) as another:
            assert collector.get(another, packets(PSID))[0].val.uint_val == 3
