"""`psid net diff`, `apply` and `show` on four real agents, under real traffic."""

import os
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from psid_agent import cli, remote, shipped
from psid_agent.client.net import description, status
from psid_agent.errors import PsidError
from psid_agent.lab import traffic
from psid_agent.lab.agents import Credentials
from psid_agent.lab.demo import network_file
from psid_agent.lab.demo.network_file import SERVER
from psid_agent.lab.flow import Flow
from psid_agent.lab.network import Lab
from tests.rig.documents import document, policy, psids, tenant
from tests.rig.networks import compressed
from tests.rig.waiting import eventually

# Slower probes, so that a busy machine closes no gate.
SRV6, MPLS = (
    (shipped.EXAMPLES / f"net/{name}.yaml").read_text().replace("20ms", "200ms")
    for name in ("network", "mpls")
)
SRV6 = SRV6.replace("s1:  {", 's1:  {address: "s1.example", ')
VIA = "{north: [n1], south: [s1]}"
PROTECTED = SRV6.replace("protect: false", "protect: true")
MOVED = SRV6.replace(VIA, "{east: [s1]}")


class Net:
    def __init__(self, lab, file):
        self.lab, self.file, self.agents = lab, file, network_file.build(lab)
        keys = Credentials(lab.directory)
        self.login = {"identity": keys.key("admin"), "known_hosts": keys.known_hosts}

    def arguments(self, command, text):
        self.file.write_text(network_file.with_addresses(text, self.agents))
        keys = (f"--{name.replace('_', '-')}={value}" for name, value in self.login.items())
        return ["net", command, str(self.file), *keys]

    def run(self, command, text):
        return CliRunner().invoke(cli.psid, self.arguments(command, text), catch_exceptions=False)

    def running(self):
        found = {}
        for name, agent in self.agents.items():
            with remote.connect(remote.Target(state_dir=agent.instance.state_dir)) as session:
                found[name] = remote.read(session, source="running")
        return found

    def legs(self):
        return status.read(description.read(self.file), self.login).legs

    def remarks(self):
        return list(status.read(description.read(self.file), self.login).remarks())

    def flow(self):
        return Flow(self.lab["red1"], self.lab["red2"], SERVER, 500)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Lab() as lab:
        net = Net(lab, tmp_path_factory.mktemp("net") / "network.yaml")
        for end in "12":
            lab[f"pe{end}"].ip(f"address add fd00::{end}/128 dev lo")
        yield net


@pytest.fixture
def net(shared):
    shared.run("apply", SRV6)
    eventually(lambda: traffic.udp(shared.lab["red1"], shared.lab["red2"], SERVER, 1))
    return shared


def test_changing_paths_under_traffic_loses_nothing_and_leaves_nothing_behind(net):
    before = net.running()
    changes = [
        MOVED,
        PROTECTED.replace("loss: 1s", ""),
        PROTECTED.replace(VIA, "{west: [s1], north: [n1]}"),
        SRV6.replace("gold", "silver"),
    ]
    with net.flow() as flow:
        for text in changes:
            assert net.run("apply", text).stdout.endswith("Committed.\n")
            flow.go_on(20)
        assert net.run("diff", text).exit_code == 0
    assert (flow.lost, flow.duplicated) == (0, 0)
    for name, after in net.running().items():
        assert len(after["srv6"]["psid"]) == len(before[name]["srv6"]["psid"])
        assert "gold" not in str(after)


KINDS = {
    "at an egress that counts in transit too": SRV6.replace(
        "  pe2: {address", "  pe2: {extra: {srv6: {intermediate-processing: true}}, address"
    ),
    "compressed": compressed(SRV6),
    "labels": MPLS,
    "protected labels": f"{MPLS}    protect: true\n",
}


@pytest.mark.parametrize("text", KINDS.values(), ids=KINDS)
def test_each_packet_is_counted_once_and_probes_come_back(shared, text):
    shared.run("apply", text)
    eventually(lambda: all(e.is_probed and e.delay for e in shared.legs()), 20)
    eventually(lambda: traffic.udp(shared.lab["red1"], shared.lab["red2"], SERVER, 1))
    before = eventually(lambda: next(e for e in shared.legs()[:1] if e.state == "active"))
    assert traffic.udp(shared.lab["red1"], shared.lab["red2"], SERVER, 40) == 40
    after = shared.legs()[0]
    assert (after.sent - before.sent, after.received - before.received) == (40, 40)


@pytest.mark.parametrize(
    "kind", ["protected", pytest.param("protected labels", marks=pytest.mark.slow)]
)
def test_a_protected_path_loses_nothing_to_a_cut_and_the_link_is_named(shared, kind):
    shared.run("apply", KINDS.get(kind, PROTECTED))
    eventually(lambda: all(e.is_probed and e.state == "active" for e in shared.legs()), 20)
    with shared.flow() as flow:
        flow.go_on(100)
        shared.lab["n1"].ip("link set to-pe2 down")
        try:
            eventually(lambda: "Failing link: n1 - pe2" in shared.remarks(), 20)
        finally:
            n1 = shared.lab["n1"]
            n1.ip("link set to-pe2 up", f"address replace {n1.link_local}/64 dev to-pe2")
            shared.lab.route_locators()
    assert (flow.lost, flow.duplicated) == (0, 0)


def test_drift_is_shown_and_mended_and_what_the_file_does_not_own_stays(net):
    own = {
        "srv6": {"psid": psids("2001:db8:a:77::")},
        "policy": policy("mine", [], ["2001:db8:c:1::"]),
        "tenant": tenant("red", 10, ("10.9.0.0/16", "mine")),
    }
    net.agents["pe1"].edit(document(**own))
    assert net.run("diff", SRV6).exit_code == 0
    net.agents["pe1"].edit(document(policy={"name": "gold", "color": 5}))
    drift = net.run("diff", SRV6)
    assert (drift.exit_code, drift.stdout) == (1, "pe1:\n  - policy[name='gold']/color 5\n")
    net.run("apply", SRV6.partition("tenants:")[0])
    left = net.running()
    assert [each["name"] for each in left["pe1"]["policy"]] == ["mine"]
    assert left["pe1"]["srv6"]["psid"] == own["srv6"]["psid"]
    assert left["pe1"]["tenant"] == [own["tenant"]]
    assert {"policy", "tenant", "stamp"}.isdisjoint(left["pe2"])


def test_a_psid_that_was_given_out_by_hand_is_not_taken_over(net):
    wanted = net.run("diff", MOVED).stdout.partition("+ srv6/psid[id='")[2].partition("'")[0]
    net.agents["pe1"].edit(document(srv6={"psid": psids(wanted, description="mine")}))
    with pytest.raises(PsidError, match=f"pe1: psid {wanted} is in use there"):
        net.run("apply", MOVED)
    net.agents["pe1"].edit(document(srv6={"psid": psids(wanted, operation="delete")}))


def test_if_one_node_refuses_all_return_to_what_they_had(net):
    before = net.running()
    extra = "{stamp: {profile: [{name: p, key-file: absent}]}}"  # only the agent can know
    with pytest.raises(PsidError, match=r"pe2: .*absent"):
        net.run("apply", MOVED.replace("  pe2: {address", f"  pe2: {{extra: {extra}, address"))
    assert net.running() == before
    with (
        net.agents["n1"].connect() as session,
        session.locked("running"),
        pytest.raises(PsidError, match=r"n1: .*lock"),
    ):
        net.run("apply", MOVED)
    assert net.running() == before


def signalled(net, sent, call, *options):
    """An `apply` that gets a signal as it is about to make a call: a method and its arguments."""
    method, *arguments = call
    program = f"""
import os
from psid_agent import cli
from psid_agent.client.net.rollout import _Rollout
real = _Rollout.{method}
def instead(self, *given):
    if list(given) == {arguments}:
        os.kill(os.getpid(), {sent:d})
    real(self, *given)
_Rollout.{method} = instead
cli.main()"""
    return subprocess.Popen(
        [sys.executable, "-c", program, *net.arguments("apply", MOVED), *options]
    )


@pytest.mark.parametrize("call", [("_take", 1, "pe1"), ("confirm",)], ids=["midway", "at the end"])
def test_if_the_command_is_killed_all_return_to_what_they_had(net, call):
    before = net.running()
    assert signalled(net, signal.SIGKILL, call).wait() == -signal.SIGKILL
    eventually(lambda: net.running() == before)
    assert net.run("diff", SRV6).exit_code == 0


@pytest.mark.slow
def test_if_the_command_falls_silent_all_return_to_what_they_had(net):
    before = net.running()
    with signalled(net, signal.SIGSTOP, ("_take", 2, "pe1"), "--timeout=10") as command:
        os.waitpid(command.pid, os.WUNTRACED)
        try:
            assert net.running() != before
            eventually(lambda: net.running() == before, 40)
        finally:
            command.send_signal(signal.SIGCONT)
    assert (command.returncode, net.running()) == (1, before)


def test_once_the_confirmations_go_out_an_interrupt_does_not_split_the_network(net):
    assert signalled(net, signal.SIGTERM, ("_confirm", "pe1")).wait() == 0
    assert net.run("diff", MOVED).exit_code == 0


def test_a_node_that_does_not_answer_stops_apply_and_not_show(net, tmp_path):
    text = MOVED.replace('"n1.example"', str(tmp_path))
    before = net.running()
    with pytest.raises(PsidError, match="n1: no agent is running"):
        net.run("apply", text)
    assert (net.run("diff", text).exit_code, net.running()) == (2, before)
    shown = net.run("show", text).stdout
    assert ("No answer from n1" in shown, shown.count("absent")) == (True, 2)
