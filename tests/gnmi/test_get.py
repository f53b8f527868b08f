"""Capabilities, Get and Set."""

import json
import subprocess
import sys

import grpc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pygnmi.client import gNMIclient
from pygnmi.create_gnmi_path import gnmi_path_degenerator
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from psid_agent.gnmi import certificates, paths
from psid_agent.gnmi.errors import GnmiError
from psid_agent.lab import collector
from psid_agent.lab.agents import PSID as COMMAND
from psid_agent.lab.collector import get
from psid_agent.model import NAMESPACE, outline
from tests.rig.documents import policy
from tests.rig.packets import FAR, FAR_PSID, OTHER_PSID, PSID

Code = grpc.StatusCode
PACKETS = f"/path-segment/srv6/psid[id={PSID}]/counters/packets"

SECOND_CLIENT = """
import asyncio, json, sys
from aiognmi import AsyncgNMIClient

async def main(port, ca, certificate, key, path):
    files = dict(path_root_cert=ca, path_cert_chain=certificate, path_private_key=key)
    async with AsyncgNMIClient("127.0.0.1", int(port), "", "", **files) as client:
        print(json.dumps((await client.get(paths=[path])).result))

asyncio.run(main(*sys.argv[1:]))
"""


def status(call, *arguments, **keywords):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **keywords)
    return caught.value.code()


def test_pygnmi_and_a_second_client_read_what_netconf_does(target, tmp_path):
    state_dir = f"--state-dir={target.agent.instance.state_dir}"
    issued = subprocess.check_output(
        [*COMMAND, "certificate", "ops", state_dir, f"--out={tmp_path}"]
    )
    ca, certificate, key = issued.decode().split()
    address = target.agent.address("gnmi")
    assert target.counted() == {PSID: 3}

    with gNMIclient(address, path_root=ca, path_cert=certificate, path_key=key) as client:
        assert client.capabilities()["supported_models"][0]["name"] == "path-segment"
        assert int(client.get(path=[PACKETS])["notification"][0]["update"][0]["val"]) == 3

    # In a process of its own, because its protobuf stubs clash with pygnmi's.
    command = [
        sys.executable,
        "-c",
        SECOND_CLIENT,
        str(address.port),
        ca,
        certificate,
        key,
        PACKETS,
    ]
    result = json.loads(subprocess.check_output(command))
    assert int(result["notifications"][0]["updates"][0]["val"]) == 3


def test_each_encoding(stub):
    assert get(stub, PACKETS, "PROTO")[0].val.uint_val == 3
    assert json.loads(get(stub, PACKETS, "JSON")[0].val.json_val) == "3"
    assert json.loads(get(stub, PACKETS, "JSON_IETF")[0].val.json_ietf_val) == "3"
    assert status(get, stub, PACKETS, "ASCII") == Code.UNIMPLEMENTED


def test_proto_values_have_their_yang_types(target, stub):
    target.edit(policy=policy("p", ["10.0.0.0/8", "::/0"], [FAR], FAR_PSID))
    values = {gnmi_path_degenerator(u.path): u.val for u in get(stub, "/path-segment")}
    assert values["path-segment/srv6/p-flag-processing"].bool_val is True
    assert values["path-segment/srv6/p-flag-bit"].uint_val == 7
    assert (
        values["path-segment/dataplane/interface[name=to-west]/attachment"].string_val
        == "xdp-native"
    )
    prefixes = values["path-segment/policy[name=p]/prefix"].leaflist_val.element
    assert {each.string_val for each in prefixes} == {"10.0.0.0/8", "::/0"}


def test_the_whole_tree_has_the_leaves_that_netconf_has(target, stub):
    def names(value, above=()):
        if isinstance(value, dict):
            return {leaf for k, v in value.items() for leaf in names(v, (*above, k))}
        if isinstance(value, list):
            return {leaf for each in value for leaf in names(each, above)}
        return {above}

    target.edit(policy=policy("p", ["10.0.0.0/8"], [FAR], FAR_PSID))
    (update,) = get(stub, "/", "JSON_IETF")
    subtree = "subtree", f'<path-segment xmlns="{NAMESPACE}"/>'
    top = target.session.get(subtree, with_defaults="report-all").data_ele[0]
    netconf = {
        tuple(node.tag.partition("}")[2] for node in [leaf, *leaf.iterancestors()])[::-1][3:]
        for leaf in top.iter()
        if (leaf.text or "").strip()
    }
    assert names(json.loads(update.val.json_ietf_val)) == netconf


def test_config_state_and_all(stub):
    def members(content):
        (update,) = get(stub, f"/path-segment/srv6/psid[id={PSID}]", "JSON", content)
        return set(json.loads(update.val.json_val))

    assert members("CONFIG") == {"id", "learned"}
    assert members("STATE") == {"id", "counters"}
    assert members("ALL") == {"id", "learned", "counters"}


@pytest.mark.parametrize(
    ("origin", "first"),
    [
        ("", "path-segment"),
        ("", "path-segment:path-segment"),
        ("path-segment", "path-segment"),
        ("rfc7951", "path-segment:path-segment"),
    ],
)
def test_the_module_s_name_may_be_the_origin_a_prefix_or_absent(stub, origin, first):
    prefix = {"origin": origin, "target": "r1", "elem": [{"name": first}]}
    path = {"elem": [{"name": "srv6"}, {"name": "p-flag-bit"}]}
    (reply,) = stub.Get(gnmi_pb2.GetRequest(prefix=prefix, path=[path])).notification
    assert (reply.prefix.origin, reply.prefix.target) == (origin, "r1")
    assert gnmi_path_degenerator(reply.update[0].path) == f"{first}/srv6/p-flag-bit"


@pytest.mark.parametrize(
    ("path", "psids"),
    [
        ("/path-segment/srv6/psid[id=2001:0DB8:C:F001:0:0:0:0]/counters/packets", [PSID]),
        ("/path-segment/srv6/psid[id=*]/counters/packets", [PSID, OTHER_PSID]),
        ("/path-segment/srv6/psid/counters/packets", [PSID, OTHER_PSID]),
        ("/*/srv6/*/counters/packets", [PSID, OTHER_PSID]),
        ("/.../srv6/.../packets", [PSID, OTHER_PSID]),
        (f"/path-segment/srv6/psid[id={PSID}]/.../packets/...", [PSID]),
    ],
)
def test_wildcards_and_spellings_expand_to_concrete_keys(stub, path, psids):
    found = [gnmi_path_degenerator(update.path) for update in get(stub, path)]
    assert found == [f"path-segment/srv6/psid[id={psid}]/counters/packets" for psid in psids]


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("/path-segment/srv6/psid[id=::9]", Code.NOT_FOUND),
        ("/path-segment/policy[name=none]", Code.NOT_FOUND),
        ("/path-segment/srv7", Code.UNIMPLEMENTED),
        ("/other:path-segment", Code.UNIMPLEMENTED),
        ("/path-segment/srv6/psid[id=nonsense]", Code.INVALID_ARGUMENT),
        ("/path-segment/srv6/psid[name=x]", Code.INVALID_ARGUMENT),
        ("/path-segment/srv6[id=x]", Code.INVALID_ARGUMENT),
        ("/path-segment/a b", Code.INVALID_ARGUMENT),
    ],
)
def test_errors_use_the_specification_s_codes(stub, path, code):
    assert status(get, stub, path) == code


NAMES = sorted({node.name for node in outline.top().descendants()})
elements = st.fixed_dictionaries(
    {"name": st.sampled_from(["*", "...", "path-segment"]) | st.sampled_from(NAMES) | st.text()},
    optional={
        "key": st.dictionaries(st.sampled_from(["id", "name", "index"]), st.text(), max_size=2)
    },
)


@settings(max_examples=500)
@given(st.lists(elements, max_size=40))
def test_any_path_resolves_or_gets_a_status(path):
    try:
        query = paths.resolve(gnmi_pb2.Path(), gnmi_pb2.Path(elem=path))
    except GnmiError as error:
        outcome = error.code
    else:
        outcome = all(chain[0].node is outline.top() for chain in query.chains)
    assert outcome in (True, Code.INVALID_ARGUMENT, Code.UNIMPLEMENTED)


def test_set_points_to_netconf(stub):
    with pytest.raises(grpc.RpcError) as caught:
        stub.Set(gnmi_pb2.SetRequest())
    assert (caught.value.code(), "NETCONF" in caught.value.details()) == (Code.UNIMPLEMENTED, True)


def test_a_client_needs_a_certificate_from_this_authority(target, tmp_path):
    authority = collector.certificate(target.agent)[0].read_bytes()
    foreign = certificates.issue_client(tmp_path, "admin", 1, tmp_path / "client")
    _, chain, key = (path.read_bytes() for path in foreign)
    address = str(target.agent.address("gnmi"))
    for channel in (
        grpc.insecure_channel(address),
        grpc.secure_channel(address, grpc.ssl_channel_credentials(authority)),
        grpc.secure_channel(address, grpc.ssl_channel_credentials(authority, key, chain)),
    ):
        with channel:
            assert status(get, gnmi_pb2_grpc.gNMIStub(channel), PACKETS) == Code.UNAVAILABLE


def test_plain_text_is_served_only_when_asked_for(lab):
    agent = lab.agent(lab.router("r"), collector.LISTEN, "--gnmi-insecure").start()
    with gNMIclient(agent.address("gnmi"), insecure=True) as client:
        reply = client.get(path=["/path-segment/dataplane/backend"])
    assert reply["notification"][0]["update"][0]["val"] == "xdp"


def test_nacm_s_read_rules_apply_to_the_certificate_s_user(target):
    def rules(operation):
        target.edit_xml(
            f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:p="{NAMESPACE}"
                xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0">
              <groups><group nc:operation="{operation}"><name>g</name><user-name>guest</user-name>
              </group></groups>
              <rule-list nc:operation="{operation}"><name>hide</name><group>g</group><rule>
                <name>one</name><path>/p:path-segment/p:srv6/p:psid[p:id='{PSID}']</path>
                <action>deny</action></rule></rule-list></nacm>"""
        )

    def visible(user):
        with collector.stub(target.agent, user) as client:
            return {
                u.path.elem[2].key["id"] for u in get(client, "/path-segment/srv6/psid/counters")
            }

    rules("create")
    try:
        assert (visible("guest"), visible("collector")) == ({OTHER_PSID}, {PSID, OTHER_PSID})
    finally:
        rules("delete")


def test_a_path_may_have_the_deprecated_elements_beside_the_new(stub):
    """As OpenConfig's Go client sends it."""
    names = ["path-segment", "srv6", "p-flag-processing"]
    path = gnmi_pb2.Path(element=names, elem=[{"name": name} for name in names])
    (update,) = stub.Get(gnmi_pb2.GetRequest(path=[path], encoding="PROTO")).notification[0].update
    assert update.val.bool_val is True
    wanted = {"mode": "ONCE", "encoding": "PROTO", "subscription": [{"path": path}]}
    first, last = stub.Subscribe(iter([gnmi_pb2.SubscribeRequest(subscribe=wanted)]))
    assert (first.update.update[0].val.bool_val, last.sync_response) == (True, True)
