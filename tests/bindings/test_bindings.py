"""The pyangbind classes, and the example that uses them."""

import importlib
import re
import runpy

import pytest

from psid_agent import remote, shipped
from psid_agent.lab import readings, topologies, traffic
from psid_agent.model import ROOT
from psid_agent.validate import checking, difference
from tests.rig.documents import document, policy
from tests.rig.packets import DT46, FAR, NEW_PSID, OTHER_PSID, PSID, srv6


@pytest.fixture
def router(xdp_router):
    return xdp_router


@pytest.fixture(scope="module")
def bindings():
    runpy.run_path(str(shipped.YANG.parent / "bindings/generate.py"), run_name="__main__")
    return importlib.import_module("psid_bindings")


def config_of(xml):
    return checking.check(checking.parse(xml, "xml")).require_valid().config


@pytest.mark.parametrize(
    "file", sorted(shipped.EXAMPLES.rglob("*.xml")), ids=lambda f: f"{f.parent.name}/{f.stem}"
)
def test_every_example_survives_the_way_there_and_back(bindings, file):
    assert config_of(bindings.to_edit_config(bindings.from_reply(file.read_text()))) == config_of(
        file.read_text()
    )


def test_a_reply_has_state_and_an_edit_made_from_it_has_none(bindings, router):
    router.forward(srv6([DT46], PSID))
    before = remote.read_xml(router.session, source="running")
    node = bindings.from_reply(router.session.get())
    assert node.srv6.psid[PSID].counters.packets == 1
    router.session.edit_config(bindings.to_edit_config(node, "replace"), target="running")
    assert config_of(remote.read_xml(router.session, source="running")) == config_of(before)


def test_a_key_file_is_named_and_needs_no_file_to_be_valid(bindings):
    node = bindings.new()
    node.stamp.profile.add("fast").key_file = "gold-1.key"
    assert config_of(bindings.to_edit_config(node)).stamp.profile["fast"].key_file == "gold-1.key"
    with pytest.raises(ValueError, match=r"key.file"):
        node.stamp.profile["fast"].key_file = "../gold"


def test_an_edit_sets_a_default_deletes_and_keeps_text_as_text(bindings, router):
    node = bindings.new()
    node.srv6.p_flag_processing = False
    node.srv6.psid.add(NEW_PSID).description = "<a> & 'b'"
    payload = bindings.to_edit_config(node, delete=[node.srv6.psid.add(PSID)])
    router.session.edit_config(payload, target="running")

    stored = bindings.from_reply(router.session.get_config("running"))
    assert set(stored.srv6.psid) == {OTHER_PSID, NEW_PSID}
    assert stored.srv6.psid[NEW_PSID].description == "<a> & 'b'"
    assert not router.counts(NEW_PSID)


def test_tenants_and_their_routes_are_added_read_and_deleted(bindings, router):
    node = bindings.new()
    node.policy.add("gold")
    red = node.tenant.add("red")
    red.table = 10
    for prefix in ("10.0.0.0/8", "2001:db8::/32"):
        red.route.add(prefix).policy = "gold"
    node.dataplane.interface.add("to-west").tenant = "red"
    router.session.edit_config(bindings.to_edit_config(node), target="running")
    payload = bindings.to_edit_config(node, delete=[red.route["10.0.0.0/8"]])
    router.session.edit_config(payload, target="running")

    stored = bindings.from_reply(router.session.get())
    assert list(stored.tenant["red"].route) == ["2001:db8::/32"]
    assert stored.dataplane.interface["to-west"].active_tenant == "red"


def test_the_state_of_a_provider_edge_is_read_and_stays_out_of_an_edit(bindings):
    reasons = {"redirect_failed": 1, "reverse_path": 2, "link_down": 3}
    edge = policy("p", [], [FAR], path_mtu=1400)
    interface = {"name": "eth1", "served_on": ["br0", "br0.10"]}
    reply = document(
        dataplane={"slow_path_packets": 5, "interface": interface},
        srv6={"counters": reasons | {"congestion": 4}},
        mpls={"counters": reasons},
        policy=edge,
    )
    node = bindings.from_reply(reply)
    for counters in (node.srv6.counters, node.mpls.counters):
        assert {name: getattr(counters, name) for name in reasons} == reasons
    assert (node.srv6.counters.congestion, node.dataplane.slow_path_packets) == (4, 5)
    assert list(node.dataplane.interface["eth1"].served_on) == ["br0", "br0.10"]
    assert node.policy["p"].candidate_path["main"].segment_list["list"].path_mtu == 1400
    assert not re.search("counters|served-on|path-mtu|slow-path", bindings.to_edit_config(node))


def test_what_was_learned_is_read_and_stays_out_of_an_edit(bindings):
    route = {"prefix": "10.0.0.0/8", "service_sid": FAR, "color": 100, "status": "no-policy"}
    reply = document(
        srv6={"learned_sid": {"prefix": f"{FAR}/128", "behavior": "end-dt46"}},
        tenant={"name": "red", "table": 10, "learn_routes": True, "learned_route": route},
    )
    node = bindings.from_reply(reply)
    assert node.tenant["red"].learned_route["10.0.0.0/8"].color == 100
    assert node.srv6.learned_sid[f"{FAR}/128"].behavior == "end-dt46"
    assert "learned-" not in bindings.to_edit_config(node)
    assert config_of(bindings.to_edit_config(node)).tenant["red"].learn_routes


BAD_VALUES = {
    "a number": (lambda node: setattr(node.srv6, "p_flag_bit", 8), "p_flag_bit cannot be 8"),
    "an address": (lambda node: setattr(node.srv6, "source_address", "x"), "address cannot be 'x'"),
    "a key": (lambda node: node.srv6.psid.add("x"), "id cannot be 'x'"),
    "a leaf-list's entry": (
        lambda node: node.policy.add("p").prefix.append("nonsense"),
        "nonsense",
    ),
}


@pytest.mark.parametrize(("change", "words"), BAD_VALUES.values(), ids=BAD_VALUES)
def test_a_value_outside_its_type_is_refused_at_once_in_plain_words(bindings, change, words):
    with pytest.raises((ValueError, KeyError), match=words) as caught:
        change(bindings.new())
    assert len(str(caught.value)) < 150, caught.value


# What to delete, and the difference that it must make.
DELETIONS = {
    "a leaf-list's entry": (lambda n: n.policy["p"].prefix[0], ["- policy[name='p']/prefix 10.0.0.0/8"]),
    "a number": (lambda n: n.policy["p"].color, ["- policy[name='p']/color 5"]),
    "a boolean": (lambda n: n.srv6.p_flag_processing, ["- srv6/p-flag-processing true"]),
    "an enumeration": (
        lambda n: n.dataplane.interface["x"].role,
        ["- dataplane/interface[name='x']/role edge"],
    ),
    "a list's entry": (lambda n: n.policy["p"], ["- policy[name='p']"]),
    "a container": (lambda n: n.mpls.srlb, ["- mpls/srlb/lower-bound 15001"]),
}  # fmt: skip


@pytest.mark.parametrize("operation", ["merge", "replace"])
@pytest.mark.parametrize(("pick", "lines"), DELETIONS.values(), ids=DELETIONS)
def test_every_kind_of_node_is_deleted_and_nothing_else(bindings, router, pick, lines, operation):
    router.edit(
        dataplane={"interface": {"name": "x", "role": "edge"}},
        mpls={"srlb": {"lower_bound": 15001}},
        policy={"name": "p", "color": 5, "prefix": ["10.0.0.0/8", "11.0.0.0/8"]},
    )
    before = {ROOT: remote.read(router.session, source="running")}
    node = bindings.from_reply(router.session.get_config("running"))
    payload = bindings.to_edit_config(node, operation, delete=[pick(node)])
    router.session.edit_config(payload, target="running")
    assert difference.lines(before, {ROOT: remote.read(router.session, source="running")}) == lines


def test_what_cannot_be_deleted_is_refused_and_never_merged(bindings):
    node = bindings.new()
    gold = node.policy.add("gold")
    gold.prefix.append("10.0.0.0/8")
    foreign = bindings.new().policy.add("gold")
    for each in (node.policy, gold.prefix, gold.name, gold.active_candidate_path, foreign, "gold"):
        with pytest.raises(ValueError, match="cannot delete"):
            bindings.to_edit_config(node, delete=[each])


def test_the_example_controller_has_help(bindings, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["controller.py", "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(shipped.EXAMPLES / "controller.py"), run_name="__main__")
    assert "known_hosts" in capsys.readouterr().out


@pytest.mark.parametrize("is_released", [False, True], ids=["ours", "released"])
def test_the_example_controller_builds_a_path_that_carries_traffic(
    bindings, lab, released, monkeypatch, is_released
):
    if is_released:
        monkeypatch.setattr(shipped, "EXAMPLES", released / "examples")
    topologies.line(lab)
    agents = topologies.start_example(lab, "srv6")
    target = agents["egress"].target()
    controller = runpy.run_path(str(shipped.EXAMPLES / "controller.py"))

    controller["main"](
        str(agents["headend"].address()), str(target.address), target.identity, target.known_hosts
    )

    assert traffic.udp(lab["client"], lab["server"], "198.51.100.20", 30) == 30
    assert readings.received(agents["egress"].state())[controller["PSID"]].packets == 30
