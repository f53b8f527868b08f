"""Other clients of an agent's sysrepo, each a process of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from psid_agent.lab.agents import PSID


def in_sysrepo(agent, *command):
    return [*PSID, "exec", f"--state-dir={agent.instance.state_dir}", "--", *command]


def sysrepocfg(agent, xml, *options, action="--edit"):
    file = agent.instance.state_dir.with_suffix(".edit.xml")
    file.write_text(xml)
    command = in_sysrepo(agent, "sysrepocfg", f"{action}={file}", "--module=path-segment", *options)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        agent.instance.state_dir.with_suffix(".client").write_text(str(process.pid))
        _, errors = process.communicate(timeout=120)
    return subprocess.CompletedProcess(command, process.returncode, "", errors)


class Subscriber:
    """Is asked about each change beside the agent, and vetoes it, stalls, or kills its client."""

    def __init__(self, agent, behaviour):
        client = agent.instance.state_dir.with_suffix(".client")
        self.command = in_sysrepo(agent, sys.executable, "-P", __file__, behaviour, str(client))

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(self.command, text=True, **pipes)
        assert self.process.stdout.readline() == "subscribed\n"
        return self

    def await_change(self):
        assert self.process.stdout.readline() == "change\n"

    def release(self):
        self.process.send_signal(signal.SIGUSR1)

    def __exit__(self, *_):
        self.process.communicate(timeout=30)


def _subscribe(behaviour, client):
    import sysrepo

    def callback(event, _request, _changes, _data):
        if event != "change":
            return
        print("change", flush=True)
        if behaviour == "stall":
            signal.sigtimedwait([signal.SIGUSR1], 60)
        elif behaviour == "kill":
            os.kill(int(Path(client).read_text()), signal.SIGKILL)
        else:
            raise sysrepo.SysrepoValidationFailedError("vetoed")

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    with sysrepo.SysrepoConnection() as connection, connection.start_session() as session:
        session.subscribe_module_change("path-segment", "/path-segment:*", callback)
        print("subscribed", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    _subscribe(*sys.argv[1:])
