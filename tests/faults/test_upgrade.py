"""One release takes over from another: programs, counters, YANG modules and the state directory."""

import json
import re
import shutil
import struct
import tarfile
from ipaddress import IPv6Address
from pathlib import Path

import pytest

from psid_agent import loss, shipped
from psid_agent.dataplane.ebpf import compiler
from psid_agent.dataplane.ebpf.libbpf import CPUS
from psid_agent.errors import PsidError
from psid_agent.lab import readings
from psid_agent.lab.flow import Flow as NumberedFlow
from psid_agent.model import documents
from tests.rig import bystanders, maps
from tests.rig.commands import psid
from tests.rig.diamond import SERVER, WAYS, Diamond, Mpls, Srv6
from tests.rig.documents import document, psids, sid
from tests.rig.flow import Flow
from tests.rig.packets import DT46, FAR_PSID, NEW_PSID, OTHER_PSID, PSID, srv6, udp6
from tests.rig.router import EAST_HOP, Router
from tests.rig.subscribers import sysrepocfg
from tests.rig.waiting import eventually

OLD_REVISION = "2020-01-01"
ROUTE_PROTOCOL = "213"
END_X = "2001:db8:c:2::"
MARKING_PERIOD = 1500  # milliseconds; a node keeps 12 periods, which must outlast a restart
NACM_GROUP = """<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm"><groups>
  <group><name>{0}</name><user-name>{0}</user-name></group></groups></nacm>"""


def program_id(router):
    (link,) = json.loads(router.node.run("ip", "-json", "link", "show", "to-west"))
    return link["xdp"]["prog"]["id"]


@pytest.fixture
def older_release(tmp_path):
    """The PYTHONPATH of a copy of this release, whose model is older and lacks a leaf."""
    shutil.copytree(shipped.PACKAGE, tmp_path / "agent/psid_agent")
    shutil.copytree(shipped.YANG, tmp_path / "yang")
    shutil.copy(shipped.YANG.parent / "pyproject.toml", tmp_path)
    for file in (tmp_path / "yang").glob("path-segment*.yang"):
        text = re.sub(
            r"(revision(?:-date)?) \d{4}-\d\d-\d\d", rf"\1 {OLD_REVISION}", file.read_text()
        )
        file.write_text(text.replace("leaf description {", "leaf note {"))
    return str(tmp_path / "agent")


def test_an_upgrade_swaps_programs_and_model_and_keeps_packets_counts_and_data(
    lab, older_release, monkeypatch
):
    router = Router(lab)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", older_release)
        router.start().configure()
    router.session.copy_config("running", "startup")
    router.edit(srv6={"psid": psids(NEW_PSID)})
    before = program_id(router)

    with bystanders.unharmed(router):
        assert router.stop() == 0
        router.start()

    assert program_id(router) != before
    assert f"updated path-segment from revision {OLD_REVISION}" in router.agent.log.read_text()
    assert router.stored() == {PSID, OTHER_PSID, NEW_PSID}
    assert router.stored("startup") == {PSID, OTHER_PSID}
    router.edit(srv6={"psid": psids(PSID, description="new in this revision")})

    router.stop()
    monkeypatch.setenv("PYTHONPATH", older_release)
    with pytest.raises(PsidError, match="from a later release"):
        router.start()


@pytest.fixture(scope="module")
def deployed_release(released):
    """The PYTHONPATH of real earlier code."""
    for hook in compiler.HOOKS:  # or the first restart would last as long as a compilation
        compiler.object_file(hook)
    return str(released / "agent")


def test_what_the_earlier_agent_never_put_in_force_is_named_and_kept(
    lab, deployed_release, monkeypatch
):
    router = Router(lab)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", deployed_release)
        router.start().configure()
    router.stop()
    assert sysrepocfg(router.agent, document(srv6={"psid": psids(DT46)})).returncode == 0
    with pytest.raises(PsidError, match=r"(?s)cannot be a local SID.*earlier release"):
        router.start()
    mended = document(srv6={"psid": psids(DT46, operation="delete")})
    assert sysrepocfg(router.agent, mended).returncode == 0
    assert router.start().stored() == {PSID, OTHER_PSID}


def datastores(agent):
    """All of running and startup, NACM included."""
    with agent.connect() as session:
        return [session.get_config(source).data_xml for source in ("running", "startup")]


def route_metrics(node):
    """The top bytes of the metrics of the agent's routes."""
    show = "route", "show", "table", "all", "protocol", ROUTE_PROTOCOL
    dumps = (json.loads(node.run("ip", "-json", family, *show)) for family in ("-4", "-6"))
    return {route["metric"] >> 24 for dump in dumps for route in dump}


def pinned_maps(router):
    return {file.name for file in maps.pin(router, "srv6_psids").parent.iterdir()}


@pytest.mark.parametrize("backend", ["xdp", "kernel"])
def test_a_deployed_router_is_upgraded_with_its_packets_counts_and_settings(
    lab, deployed_release, monkeypatch, backend
):
    router = Router(lab)
    router.backend = backend
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", deployed_release)
        router.start().configure()
    router.edit_xml(NACM_GROUP.format("saved"))
    router.session.copy_config("running", "startup")
    router.edit_xml(NACM_GROUP.format("unsaved"))
    end_x = sid(END_X, "end-x", next_hop={"interface": "to-east", "address": EAST_HOP})
    router.edit(srv6={"local_sid": end_x})
    router.forward(srv6([DT46], OTHER_PSID))
    # The routes lead this one west, so only the adjacency brings it out in the east.
    adjacent = srv6([END_X, "2001:db8:a:1::"], FAR_PSID, inner=udp6(port=4005))

    with bystanders.unharmed(router, adjacent) as flow:
        stored = datastores(router.agent)
        assert "histories" in pinned_maps(router)
        assert route_metrics(router.node) <= set(range(0x70, 0x80))
        assert router.stop() == 0
        router.start()

    assert router.counted() == {PSID: flow.rounds, OTHER_PSID: 1}
    assert datastores(router.agent) == stored
    assert ["unsaved" in each for each in stored] == [True, False]
    assert pinned_maps(router) & {"histories", "marking_periods"} == {"marking_periods"}
    assert route_metrics(router.node) == {255}
    assert router.stop() == 0
    assert "Traceback" not in router.agent.log.read_text()


def protect_mark_and_probe(net):
    north, south = (net.plane.psid("egress", way) for way in WAYS)
    for way in WAYS:
        net.configure(way, MARKING_PERIOD)
    group = {"name": "gold", "primary": north, "secondary": south}
    net.configure("egress", MARKING_PERIOD, protection_group=group)
    policy = net.policy("headend", MARKING_PERIOD, protected=True)
    net.configure("headend", policy=policy, stamp=net.stamp("headend", {"timeout": 2000}))
    net.call("egress", "switch-protection", f"<group>gold</group><force>{south}</force>")

    def counts_whole_periods():
        lists = documents.segment_lists(net.agents["headend"].state("<policy/>"))
        return any(period["complete"] for *_, each in lists for period in each.get("period", []))

    eventually(counts_whole_periods)


def closed_periods(net):
    states = {name: agent.state(loss.SUBTREE) for name, agent in net.agents.items()}
    return {(period.psid, period.number): period for period in loss.compare(states)}


def is_answered_by_an_older_egress(net):
    before = net.probed()["received"]
    found = eventually(lambda: (now := net.probed())["received"] > before and now)
    assert (found["status"], found["egress-check"]) == ("up", "unchecked")


def go_on(flows):
    """A flow whose socket gave an error has stopped, and would show no loss."""
    targets = {flow: flow.sent + 20 for flow in flows}
    eventually(lambda: all(flow.sent >= target for flow, target in targets.items()))


@pytest.mark.parametrize(("plane", "backend"), [(Srv6, "xdp"), (Srv6, "kernel"), (Mpls, "xdp")])
def test_a_deployed_network_is_upgraded_with_its_periods_protection_and_stamp_sessions(
    lab, deployed_release, monkeypatch, plane, backend
):
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", deployed_release)
        net = Diamond(lab, cables=False)
    net.plane, net.backend = plane(), backend
    protect_mark_and_probe(net)
    group, probed, periods = net.group(), {way: net.probed(way) for way in WAYS}, {}

    with net.flow(200) as customer, NumberedFlow(lab["headend"], lab["server"], SERVER, 200) as own:
        for name, agent in net.agents.items():
            go_on([customer, own])
            assert agent.stop() == 0
            agent.start()
            periods |= closed_periods(net)
            if name == "headend":
                is_answered_by_an_older_egress(net)
        go_on([customer, own])

    sent, owned = customer.sent + own.sent, [net.plane.psid("egress", way) for way in WAYS]
    assert [(flow.lost, flow.duplicated) for flow in (customer, own)] == [(0, 0), (0, 0)]
    listed = readings.sent(net.agents["headend"].state())
    assert [listed[each].packets for each in owned] == [sent, sent]
    received = readings.received(net.agents["egress"].state())
    assert sum(each.packets for each in received.values()) == 2 * sent

    def all_periods_closed():
        periods.update(closed_periods(net))
        return sum(period.sent for period in periods.values()) == 2 * sent

    eventually(all_periods_closed)
    assert {(period.lost, period.spoiled_at) for period in periods.values()} == {(0, ())}

    counters = group["counters"] | {"forwarded": str(sent), "discarded": str(sent)}
    assert steady(net.group()) == steady(group | {"counters": counters})
    assert group["active"] == owned[1]
    for way, before in probed.items():
        after = net.probed(way)
        assert after["egress-check"] == "passed"
        assert (after["ssid"], after["status"], after["lost"]) == (
            before["ssid"],
            "up",
            before["lost"],
        )
        assert (
            after["statistics"]["discontinuity-time"] == before["statistics"]["discontinuity-time"]
        )
        assert after["round-trip"]["minimum"] <= before["round-trip"]["minimum"]
        assert after["round-trip"]["maximum"] >= before["round-trip"]["maximum"]
        eventually(lambda: net.probed(way)["received"] > after["received"] > before["received"])  # noqa: B023
    for name, agent in net.agents.items():
        assert route_metrics(lab[name]) <= {255}
        assert "Traceback" not in agent.log.read_text()


def steady(group):
    """Without the time that is worked out from the boot time, which jitters."""
    return {name: value for name, value in group.items() if name != "last-switch"}


def test_counters_move_into_a_map_of_another_size_under_traffic(own_router):
    router = own_router
    router.edit(policy=bystanders.POLICIES)
    router.forward(srv6([DT46], OTHER_PSID))
    with Flow(router, *bystanders.PACKETS) as flow:
        router.stop()
        router.agent.options.append("--max-psids=1000")
        router.start()

    assert "moved the counters of srv6_psids" in router.agent.log.read_text()
    assert flow.lost() == {}
    assert router.counted() == {PSID: flow.rounds, OTHER_PSID: 1}


def test_counters_of_a_shorter_struct_are_carried_over(own_router):
    router = own_router
    router.stop()
    shape = maps.pinned(router, "srv6_psids").shape
    old = maps.create(shape._replace(value_size=16, max_entries=8))
    old.set(IPv6Address(PSID).packed, struct.pack("QQ", 7, 700) * CPUS)
    old.pin(maps.pin(router, "srv6_psids"))

    router.start()

    assert readings.received(router.state())[PSID][:2] == (7 * CPUS, 700 * CPUS)
    assert router.counts(PSID)


def test_a_state_directory_of_format_1_opens(lab, xdp_router):
    """The archive stands for what users have on disk, so it is never made again.

    It leaves out the keys, and the modules of the IETF and sysrepo, which any agent has.
    """
    router = Router(lab)
    with tarfile.open(Path(__file__).with_name("state-format-1.tar.xz")) as archive:
        archive.extractall(router.agent.instance.state_dir, filter="tar")
    for module in xdp_router.agent.instance.repository.glob("yang/*"):
        if not module.name.startswith(("path-segment", "notifications")):
            shutil.copy(module, router.agent.instance.repository / "yang")

    router.start()

    assert router.stored() == router.stored("startup") == {PSID, OTHER_PSID}
    assert router.counts(PSID)
    assert router.stop() == 0


@pytest.mark.parametrize(
    ("marker", "complaint"), [('{"format": 99}', "has format 99"), ("{", "format.json is damaged")]
)
def test_a_state_directory_of_an_unknown_format_is_left_alone(tmp_path, marker, complaint):
    (tmp_path / "format.json").write_text(marker)
    result = psid("certificate", "reader", f"--state-dir={tmp_path}", f"--out={tmp_path}")
    assert (result.returncode, complaint in result.stderr) == (1, True)
    assert [file.read_text() for file in tmp_path.iterdir()] == [marker]
