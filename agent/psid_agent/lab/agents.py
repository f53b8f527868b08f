"""Agents as real processes, each with a state directory and ports of its own."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, Self

import asyncssh

from psid_agent import linux, remote
from psid_agent.dataplane import node
from psid_agent.errors import PsidError
from psid_agent.instance import Instance
from psid_agent.model.reader import Json
from psid_agent.settings import HostPort

PSID = (sys.executable, "-P", "-m", "psid_agent")

_START_SECONDS = 120
_STOP_SECONDS = 20


class Credentials:
    """The SSH keys of a lab's users, and the host keys of its agents."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.known_hosts = directory / "known_hosts"

    def key(self, user: str) -> Path:
        """The user's private key, made on first use. The public one ends in `.pub`."""
        path = self._directory / f"{user}_key"
        if not path.exists():
            key = asyncssh.generate_private_key("ssh-ed25519")
            path.touch(mode=0o600)
            key.write_private_key(path)
            key.write_public_key(f"{path}.pub")
        return path

    def option(self, user: str) -> str:
        return f"--user={user}={self.key(user)}.pub"

    def trust(self, address: HostPort, public_key: Path) -> None:
        name = f"[{address.host}]:{address.port}"
        known = self.known_hosts.read_text().splitlines() if self.known_hosts.exists() else []
        others = [f"{line}\n" for line in known if not line.startswith(f"{name} ")]
        self.known_hosts.write_text("".join([*others, f"{name} {public_key.read_text()}"]))


class Agent:
    def __init__(
        self, state_dir: Path, netns: str, credentials: Credentials, options: Sequence[str] = ()
    ) -> None:
        self.instance = Instance(state_dir)
        self.netns = netns
        self.credentials = credentials
        self.options = list(options)
        self.log = state_dir.with_suffix(".log")
        self.process: subprocess.Popen[str] | None = None
        self.listeners: dict[str, str] = {}

    @property
    def command(self) -> list[str]:
        return [
            *(*PSID, "run", f"--state-dir={self.instance.state_dir}", f"--netns={self.netns}"),
            *("--netconf=127.0.0.1:0", "--gnmi=off", self.credentials.option("admin")),
            *self.options,
        ]

    def start(self) -> Self:
        self.launch()
        return self.await_ready()

    def launch(self) -> None:
        self.instance.state_dir.mkdir(mode=0o700, exist_ok=True)
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,  # Ctrl-C is for the lab, which stops its agents in order
            )

    def await_ready(self) -> Self:
        assert self.process is not None
        assert self.process.stdout is not None
        with self.process.stdout as output:
            readable = linux.readable(output.fileno(), seconds=_START_SECONDS)
            words = output.readline().split() if readable else []
        if words[:1] != ["ready"]:
            self.stop(signal.SIGKILL)
            raise PsidError(f"an agent did not start:\n{self.log.read_text()[-3000:]}")
        self.listeners = dict(word.split("=") for word in words[1:])
        if self.listeners["netconf"] != "external":
            self.credentials.trust(self.address(), self.instance.host_key.with_suffix(".pub"))
        return self

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int | None:
        """Stop the agent, and return its exit status if this process started it."""
        process, self.process = self.process, None
        if process is None:
            self._stop_by_lock(how)
            return None
        process.send_signal(how)
        try:
            return process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            return process.wait()

    def remove(self) -> None:
        self.stop(signal.SIGKILL)
        node.remove(self.instance.name, self.netns)
        for directory in (self.instance.run_dir, self.instance.state_dir):
            shutil.rmtree(directory, ignore_errors=True)

    def address(self, service: str = "netconf") -> HostPort:
        return HostPort.parse(self.listeners[service])

    def target(self, user: str = "admin") -> remote.Target:
        return remote.Target(
            self.address(),
            user=user,
            identity=self.credentials.key(user),
            known_hosts=self.credentials.known_hosts,
        )

    def connect(self, user: str = "admin") -> AbstractContextManager[Any]:
        """An ncclient session over SSH."""
        return remote.connect(self.target(user))

    def edit(self, xml: str) -> None:
        with self.connect() as session:
            session.edit_config(remote.as_edit(xml), target="running")

    def state(self, select: str = "") -> Json:
        with remote.connect(remote.Target(state_dir=self.instance.state_dir)) as session:
            return remote.read(session, select)

    def _stop_by_lock(self, how: signal.Signals) -> None:
        """The instance's lock says which process is its agent, for as long as one is."""
        if (pid := self.instance.agent_pid()) is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, how)
            deadline = time.monotonic() + _STOP_SECONDS
            while self.instance.agent_pid() and time.monotonic() < deadline:
                time.sleep(0.02)


def start_all(agents: Sequence[Agent]) -> None:
    for agent in agents:
        agent.launch()
    for agent in agents:
        agent.await_ready()
