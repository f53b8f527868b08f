"""The agent as systemd runs it."""

import os
import re
import signal
import socket
import stat
from pathlib import Path

import pytest

from psid_agent.lab import collector
from psid_agent.lab.agents import Agent
from tests.rig import bystanders
from tests.rig.router import Router
from tests.rig.waiting import eventually

UNIT = (Path(__file__).parents[2] / "deploy/psid-agent.service").read_text()


@pytest.mark.parametrize("is_abstract", [False, True])
def test_the_agent_says_when_it_serves_and_when_it_stops(lab, monkeypatch, is_abstract):
    path = str(lab.directory / "notify")
    monkeypatch.setenv("NOTIFY_SOCKET", "@" * is_abstract + path)
    agent = lab.agent(lab.router("r"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" * is_abstract + path)
        manager.settimeout(120)
        agent.launch()

        ready = manager.recv(4096).decode()
        assert "srv6" in agent.state()
        assert ready == f"READY=1\nSTATUS=netconf={agent.await_ready().address()} gnmi=off"

        with agent.connect():  # an open session does not hold it up
            assert agent.stop() == 0
        assert manager.recv(4096) == b"STOPPING=1"


def test_sigterm_during_the_start_is_a_clean_stop_too(own_router):
    router, agent = own_router, own_router.agent
    with bystanders.unharmed(router):
        router.stop()
        agent.launch()
        lock = agent.instance.run_dir / "lock"
        eventually(lambda: lock.read_text() == str(agent.process.pid), 60)
        assert agent.stop(signal.SIGTERM) == 0
        router.start()


def test_the_unit_s_capabilities_are_enough(lab, monkeypatch):
    names = " ".join(re.findall(r"^CapabilityBoundingSet=(.*)", UNIT, re.MULTILINE)).lower().split()
    kept = ",".join(name.replace("cap_", "+") for name in names)
    confine = ["setpriv", "--no-new-privs", f"--bounding-set=-all,{kept}", "--inh-caps=-all"]
    plain = Agent.command.fget
    monkeypatch.setattr(Agent, "command", property(lambda agent: [*confine, *plain(agent)]))
    router = Router(lab, collector.LISTEN).start()
    router.configure()

    status = Path(f"/proc/{router.agent.process.pid}/status").read_text()
    assert int(re.search(r"CapEff:\s(\w+)", status)[1], 16).bit_count() == len(names)
    with bystanders.unharmed(router):
        router.edit(dataplane={"backend": "kernel"})
        router.session.copy_config("running", "startup")
    assert router.stop() == 0


def test_keys_and_data_are_private_even_in_a_directory_that_is_not(lab):
    agent = lab.agent(lab.router("r"), collector.LISTEN)
    instance, umask = agent.instance, os.umask(0)
    try:
        instance.state_dir.mkdir(mode=0o755)
        agent.start()
    finally:
        os.umask(umask)
    secrets = instance.host_key, instance.tls, instance.repository

    def exposed(*paths):
        return [path for path in paths if stat.S_IMODE(path.stat().st_mode) & 0o077]

    assert exposed(*secrets, instance.tls / "ca.key", instance.run_dir, instance.socket) == []

    agent.stop()
    for path in secrets:  # as a careless restore leaves them
        path.chmod(0o755)
    agent.start()
    assert exposed(*secrets) == []
