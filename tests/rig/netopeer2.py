"""netopeer2, a peer to test against. No registry has it, so tests skip where it is not installed."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import asyncssh
import pytest

from psid_agent.settings import HostPort
from tests.rig.subscribers import in_sysrepo
from tests.rig.waiting import eventually

_CONFIG = """
<netconf-server xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-server"
    xmlns:ct="urn:ietf:params:xml:ns:yang:ietf-crypto-types">
  <listen><endpoints><endpoint><name>test</name><ssh>
    <tcp-server-parameters><local-bind>
      <local-address>127.0.0.1</local-address><local-port>{port}</local-port>
    </local-bind></tcp-server-parameters>
    <ssh-server-parameters>
      <server-identity><host-key><name>key</name><public-key><inline-definition>
        <private-key-format>ct:ec-private-key-format</private-key-format>
        <cleartext-private-key>{host_key}</cleartext-private-key>
      </inline-definition></public-key></host-key></server-identity>
      <client-authentication><users>{users}</users></client-authentication>
    </ssh-server-parameters>
  </ssh></endpoint></endpoints></listen>
</netconf-server>"""
_USER = """
<user><name>{name}</name><public-keys><inline-definition><public-key><name>key</name>
  <public-key-format>ct:ssh-public-key-format</public-key-format><public-key>{key}</public-key>
</public-key></inline-definition></public-keys></user>"""


def find(program):
    """A netopeer2 program on PATH or under $NETOPEER2_PREFIX, or None."""
    prefix = os.environ.get("NETOPEER2_PREFIX")
    return shutil.which(program, path=f"{prefix}/sbin:{prefix}/bin" if prefix else None)


def require(program):
    return find(program) or pytest.skip(f"{program} is neither on PATH nor in $NETOPEER2_PREFIX")


class Server:
    """netopeer2-server on an agent's own sysrepo. The agent's sessions then go through it."""

    def __init__(self, agent, users):
        self.agent, self.users = agent, users
        self.program = require("netopeer2-server")
        self.directory = agent.instance.state_dir / "netopeer2"

    def __enter__(self):
        self.directory.mkdir(exist_ok=True)
        self._install_modules()
        address = self._configure()
        options = "-d", "-t", "120", "-p", self.directory / "pid", "-f", self.directory
        with (self.directory / "log").open("w") as log:
            command = in_sysrepo(self.agent, self.program, *options)
            self.process = subprocess.Popen(command, stderr=log)
        eventually(lambda: _is_listening(address), 30)
        self.agent.listeners["netconf"] = str(address)
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(30)

    def _install_modules(self):
        share = Path(self.program).parents[1] / "share"
        modules = share / "yang/modules"
        places = [modules / "libnetconf2", Path("/usr/share/yang/modules/libnetconf2")]
        environment = {
            "NP2_MODULE_DIR": str(modules / "netopeer2"),
            "LN2_MODULE_DIR": str(next(filter(Path.is_dir, places))),
            "NP2_MODULE_PERMS": "600",
            "SYSREPOCTL_EXECUTABLE": "sysrepoctl",
        }
        setup = in_sysrepo(self.agent, share / "netopeer2/scripts/setup.sh")
        subprocess.run(setup, env=os.environ | environment, check=True)

    def _configure(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = HostPort(*probe.getsockname())
        key = asyncssh.generate_private_key("ecdsa-sha2-nistp256")
        key.write_public_key(self.directory / "key.pub")
        credentials = self.agent.credentials
        credentials.trust(address, self.directory / "key.pub")
        users = (
            _USER.format(name=name, key=Path(f"{credentials.key(name)}.pub").read_text().split()[1])
            for name in self.users
        )
        private = "".join(key.export_private_key("pkcs1-pem").decode().splitlines()[1:-1])
        config = _CONFIG.format(port=address.port, host_key=private, users="".join(users))
        edit = in_sysrepo(self.agent, "sysrepocfg", "--edit", "-fxml", "-mietf-netconf-server")
        subprocess.run(edit, input=config, text=True, check=True)
        return address


def cli(agent, *commands):
    """Run netopeer2-cli as admin, with a throw-away home, and return what it printed."""
    key, address = agent.credentials.key("admin"), agent.address()
    program = require("netopeer2-cli")
    schemas = agent.instance.state_dir / "schemas"  # where it also saves those that it fetches
    shutil.copytree(Path(program).parents[1] / "share/yang/modules", schemas, dirs_exist_ok=True)
    script = [
        f"searchpath {schemas}",
        "knownhosts --mode skip",
        f"auth keys add {key}.pub {key}",
        f"connect --host {address.host} --port {address.port} --login admin",
        *commands,
        "quit\n",
    ]
    home = 'mount -t tmpfs tmpfs ~root && exec "$0"'
    command = ["unshare", "--mount", "sh", "-c", home, program]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(
        command, input="\n".join(script), text=True, timeout=30, check=True, cwd=schemas, **output
    ).stdout


def _is_listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
