"""Debian's FRR in a lab. It has a tree of its own, since its libyang is not the runtime's."""

import json
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from psid_agent.runtime import build
from psid_agent.runtime.recipe import DEV, cache_dir, fingerprint
from tests.rig.waiting import eventually

PACKAGES = (
    *("frr", "libcares2", "libjson-c5", "liblua5.3-0"),
    *("libprotobuf-c1", "libunwind8", "libyang3"),
)
TREE = cache_dir() / f"frr-{fingerprint(DEV.root.name, *PACKAGES)}"
SECONDS = 240  # for anything that FRR does, under emulation on a busy machine

_LIBRARIES = TREE / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
# FRR gets its groups, its PAM file and its directories without a change to the machine's.
_ENTER = f"""
mount --bind group /etc/group; mount --bind pam /etc/pam.d
mount --bind lib /var/lib; mount --bind run /run
export LD_LIBRARY_PATH={_LIBRARIES}:{_LIBRARIES}/frr
exec "$@"
"""
_FILES = {
    "group": "root:x:0:\nfrr:x:0:root\nfrrvty:x:0:root\n",
    "pam/frr": "auth required pam_rootok.so\naccount required pam_rootok.so\n",
    "lab/vtysh.conf": "",
}
# A daemon that does not find these sockets waits before it looks again.
_SERVERS = {"mgmtd": "mgmtd_be.sock", "zebra": "zserv.api"}


def install():
    with build.lock():
        build.build_layer(TREE, _unpack)


def _unpack(tree):
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "partial").mkdir()
        options = f"Dir={DEV.root}", f"Dir::State::Lists={scratch}", f"Dir::Cache={scratch}"
        apt = ["apt-get", "-qq", *(f"-o{each}" for each in (*options, "APT::Sandbox::User=root"))]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "download", *PACKAGES], check=True, cwd=scratch)
        for package in Path(scratch).glob("*.deb"):
            subprocess.run(["dpkg", "-x", package, tree], check=True)


class Frr:
    """The daemons of one node."""

    def __init__(self, node, config, daemons):
        self._node, self._config, self._daemons = node, config, ("mgmtd", "zebra", *daemons)
        self._home = Path(tempfile.mkdtemp(prefix="frr-"))
        self._processes = []
        self.sockets = self._home / "run/frr/lab"
        for directory in (self.sockets, "lib/frr/lab", "lab", "pam"):
            (self._home / directory).mkdir(parents=True)
        for name, text in _FILES.items():
            (self._home / name).write_text(text)

    def launch(self):
        options = "-u", "root", "-g", "root", "-P", "0", "--log=stdout"
        with self._node.inside(), (self._home / "log").open("a") as log:
            for name in self._daemons:
                command = self._entering(TREE / "usr/lib/frr" / name, *options)
                self._processes.append(
                    subprocess.Popen(command, cwd=self._home, stdout=log, stderr=log)
                )
                if name in _SERVERS:
                    self._await(_SERVERS[name])

    def configure(self):
        self._await(*(f"{name}.vty" for name in self._daemons))
        self._vtysh("-f", self._config)

    def stop(self):
        while self._processes:
            process = self._processes.pop()
            process.terminate()
            process.wait(SECONDS)
        for leftover in self.sockets.iterdir():
            leftover.unlink()

    def remove(self):
        for process in self._processes:
            process.kill()
            process.wait()
        shutil.rmtree(self._home)

    def run(self, *commands):
        return self._vtysh(*(word for command in commands for word in ("-c", command)))

    def show(self, subject):
        return json.loads(self.run(f"show {subject} json"))

    def log(self):
        return (self._home / "log").read_text()[-3000:]

    def _vtysh(self, *arguments):
        command = self._entering(TREE / "usr/bin/vtysh", "--config_dir", self._home, *arguments)
        result = subprocess.run(
            command, cwd=self._home, capture_output=True, text=True, timeout=SECONDS
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def _await(self, *names):
        def are_there():
            assert all(each.poll() is None for each in self._processes), self.log()
            return all((self.sockets / name).exists() for name in names)

        eventually(are_there, SECONDS)

    def _entering(self, program, *arguments):
        return ["unshare", "--mount", "sh", "-ec", _ENTER, "sh", program, "-N", "lab", *arguments]


def start_all(routers):
    for router in routers:
        router.launch()
    for router in routers:
        router.configure()
