"""Starting, dying, starting again, and cleaning up."""

import shutil
import signal
import stat
import subprocess

import pytest

from psid_agent import shipped
from psid_agent.dataplane.node import pin_dir
from psid_agent.errors import PsidError
from tests.rig.commands import psid
from tests.rig.documents import document, policy, psids
from tests.rig.packets import DT46, FAR, FAR_PSID, NEW_PSID, OTHER_PSID, PSID, SRH, srv6, udp4
from tests.rig.router import Router
from tests.rig.subscribers import sysrepocfg


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_forwarding_and_counting_go_on_while_the_agent_is_down(own_router, how):
    router = own_router
    deep = [FAR] * 12  # takes the slow path
    router.edit(policy=policy("p", ["198.51.100.0/24"], deep, FAR_PSID))
    router.forward(srv6([DT46], PSID))
    since = router.state()["srv6"]["counters"]["discontinuity-time"]

    assert router.stop(how) == (0 if how == signal.SIGTERM else -how)
    router.forward(srv6([DT46], PSID))
    assert router.forward(udp4())[SRH].addresses[-1] == FAR_PSID

    router.start()  # with the host key that the lab already trusts
    router.forward(srv6([DT46], PSID))
    assert router.counted() == {PSID: 3}
    assert router.sent()[FAR_PSID].packets == 1
    assert router.state()["srv6"]["counters"]["discontinuity-time"] == since


def test_an_edit_made_while_the_agent_was_down_reaches_the_dataplane(own_router):
    router = own_router
    router.stop(signal.SIGKILL)
    swap = {"psid": [{"id": PSID, "operation": "delete"}, {"id": NEW_PSID}]}
    assert sysrepocfg(router.agent, document(srv6=swap)).returncode == 0
    router.start()
    for value in (PSID, NEW_PSID):
        router.forward(srv6([DT46], value))
    assert (router.counted(), router.drops()) == ({NEW_PSID: 1}, {"unknown-psid": 1})


def test_a_bad_edit_made_while_the_agent_was_down_is_reported_and_the_old_state_stays(own_router):
    router = own_router
    router.stop()
    assert (
        sysrepocfg(
            router.agent, document(srv6={"psid": psids("3fff::1", locator="main")})
        ).returncode
        == 0
    )
    router.start()

    assert "3fff::1 is outside" in router.state()["dataplane"]["error"]
    router.forward(srv6([DT46], OTHER_PSID))

    router.edit(srv6={"psid": {"id": "3fff::1", "operation": "delete"}})
    assert "error" not in router.state()["dataplane"]
    assert router.counted() == {OTHER_PSID: 1}


def test_cleanup_removes_programs_pins_devices_and_routes(lab):
    router = Router(lab)

    def kernel():
        return router.node.ip("link show") + router.node.run(
            "ip", "-6", "route", "show", "table", "all"
        )

    before = kernel()
    router.start().configure()
    state_dir = f"--state-dir={router.agent.instance.state_dir}"
    assert "already running" in psid("cleanup", state_dir).stderr
    router.stop()
    assert kernel() != before

    for _ in range(2):
        assert psid("cleanup", state_dir).returncode == 0
    assert kernel() == before
    assert not pin_dir(router.agent.instance.name).exists()


def test_a_second_agent_on_the_same_state_directory_is_refused(router):
    second = subprocess.run(router.agent.command, capture_output=True, text=True, timeout=60)
    assert second.returncode == 1
    assert f"an agent (process {router.agent.process.pid}) is already running" in second.stderr
    router.forward(srv6([DT46], PSID))
    assert router.counted() == {PSID: 1}


def test_the_config_file_is_used_only_when_nothing_is_stored(lab):
    agent = lab.agent(lab.router("r"), f"--config={shipped.EXAMPLES / 'srv6/egress.xml'}").start()
    assert len(agent.state()["srv6"]["psid"]) == 2
    agent.edit(document(srv6={"psid": psids(NEW_PSID)}))
    agent.stop()
    assert len(agent.start().state()["srv6"]["psid"]) == 3


def test_a_bad_config_file_stops_the_start_and_stores_nothing(lab, tmp_path):
    file = tmp_path / "bad.xml"
    file.write_text(document(policy=policy("p", [], [FAR])))
    agent = lab.agent(lab.router("r"), f"--config={file}")
    with pytest.raises(PsidError, match=r"bad\.xml.*source-address: this must be set"):
        agent.start()
    agent.options.clear()
    assert "policy" not in agent.start().state()


def test_after_a_reboot_startup_is_restored(own_router):
    router = own_router
    router.session.copy_config("running", "startup")
    router.edit(srv6={"psid": psids(NEW_PSID)})
    router.stop()
    psid("cleanup", f"--state-dir={router.agent.instance.state_dir}")
    shutil.rmtree(router.agent.instance.run_dir)  # what a reboot does

    router.start()
    for value in (PSID, NEW_PSID):
        router.forward(srv6([DT46], value))
    assert router.counted() == {PSID: 1}


def test_keys_and_state_are_private(router):
    instance = router.agent.instance
    for top in (instance.state_dir, instance.run_dir, instance.host_key, instance.repository):
        assert stat.S_IMODE(top.stat().st_mode) & 0o077 == 0, top


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ("--netns=psid-no-such", "there is no network namespace 'psid-no-such'"),
        ("--user=ops=/no/such/file", "cannot read authorized keys from /no/such/file"),
        ("--user=ops", "is not NAME=AUTHORIZED_KEYS"),
        ("--netconf=830", "is not HOST:PORT"),
    ],
)
def test_a_bad_option_gets_one_clear_line(lab, option, complaint):
    with pytest.raises(PsidError, match=complaint) as failure:
        lab.agent(lab.router("r"), option).start()
    assert "Traceback" not in str(failure.value)
