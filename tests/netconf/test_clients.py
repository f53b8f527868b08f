"""Other people's clients each configure a PSID, which then counts packets."""

import json
import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import scrapli_netconf

from psid_agent import shipped
from tests.rig import netopeer2
from tests.rig.documents import NC, document, edit, numbered_psids, psids
from tests.rig.packets import NEW_PSID, OTHER_PSID, PSID
from tests.rig.raw_netconf import hello, rpc
from tests.rig.rpc_errors import refused
from tests.rig.subscribers import sysrepocfg

ADD = {"srv6": {"psid": psids(NEW_PSID, description="gold")}}
NAMESPACE = "urn:psid-agent:yang:path-segment"
COUNTERS = f'<path-segment xmlns="{NAMESPACE}"><srv6><psid><counters/></psid></srv6></path-segment>'


def test_ncclient(server):
    server.session.edit_config(edit(**ADD), target="running")
    assert server.counts(NEW_PSID)


def test_sysrepocfg(server):
    assert sysrepocfg(server.agent, document(**ADD)).returncode == 0
    assert server.counts(NEW_PSID)


def test_sysrepocfg_shows_the_reason_for_a_refusal(builtin):
    result = sysrepocfg(
        builtin.agent, document(srv6={"psid": psids("2001:db8:9::", locator="main")})
    )
    assert result.returncode != 0
    assert "2001:db8:9:: is outside locator 'main'" in result.stderr


def test_netopeer2_cli(server, tmp_path):
    (tmp_path / "psid.xml").write_text(document(**ADD))
    output = netopeer2.cli(
        server.agent, f"edit-config --target candidate --config={tmp_path}/psid.xml", "commit"
    )
    assert output.count("OK") == 2, output
    assert server.counts(NEW_PSID)
    xpath = f"/path-segment:path-segment/srv6/psid[id='{NEW_PSID}']/counters"
    assert "<packets>1</packets>" in netopeer2.cli(server.agent, f"get --filter-xpath {xpath}")


def test_openssh_with_a_forced_terminal(builtin):
    agent, address = builtin.agent, builtin.agent.address()
    request = rpc(f"<edit-config><target><running/></target>{edit(**ADD)}</edit-config>")
    result = subprocess.run(
        [
            *("ssh", "-tt", "-F", "none", "-i", agent.credentials.key("admin")),
            *("-o", f"UserKnownHostsFile={agent.credentials.known_hosts}"),
            *("-p", str(address.port), f"admin@{address.host}", "-s", "netconf"),
        ],
        input=hello("1.0") + request + b"]]>]]>" + rpc("<close-session/>") + b"]]>]]>",
        capture_output=True,
    )
    assert (result.returncode, result.stdout.count(b"<ok")) == (0, 2), result.stderr
    assert b"edit-config" not in result.stdout
    assert builtin.counts(NEW_PSID)


@pytest.mark.filterwarnings("ignore:.*forkpty")  # it runs OpenSSH in a terminal
def test_scrapli_netconf(builtin):
    agent, address = builtin.agent, builtin.agent.address()
    many = psids(*numbered_psids(50), description="x" * 200)  # more than a terminal's line holds
    with scrapli_netconf.NetconfDriver(
        host=address.host,
        port=address.port,
        auth_username="admin",
        auth_private_key=str(agent.credentials.key("admin")),
        ssh_known_hosts_file=str(agent.credentials.known_hosts),
    ) as client:
        replies = [
            client.lock("candidate"),
            client.edit_config(edit(srv6={"psid": many}), "candidate"),
            client.edit_config(edit(**ADD), "candidate"),
            client.validate("candidate"),
            client.commit(),
            client.unlock("candidate"),
            client.get_config(),
        ]
        assert [reply.result for reply in replies if reply.failed] == []
        assert replies[-1].result.count("x" * 200) == 50
        assert builtin.counts(NEW_PSID)
        assert "<packets>1</packets>" in client.get(COUNTERS).result


def ansible(server, *tasks):
    """Run netcommon's modules as a plain user, and return what the play printed."""
    play = {
        "hosts": "all",
        "gather_facts": False,
        "vars": {"ansible_connection": "ansible.netcommon.netconf", "ansible_user": "admin"},
        "tasks": [{f"ansible.netcommon.{name}": options} for name, options in tasks],
    }
    return playbook(server, {"play.yml": json.dumps([play])})


def playbook(server, files):
    nobody, address = pwd.getpwnam("nobody"), server.agent.address()
    with tempfile.TemporaryDirectory() as home:
        key = shutil.copy(server.agent.credentials.key("admin"), home)
        host = f"ansible_host={address.host} ansible_port={address.port}"
        for name, text in (files | {"hosts": f"r {host} ansible_private_key_file={key}"}).items():
            Path(home, name).parent.mkdir(exist_ok=True)
            Path(home, name).write_text(text)
        for path in (home, key):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        result = subprocess.run(
            [sys.executable, "-m", "ansible.cli.playbook", "-vihosts", "play.yml"],
            cwd=home,
            user=nobody.pw_uid,
            env={
                "HOME": home,
                "PATH": os.environ["PATH"],
                "LC_ALL": "C.UTF-8",
                "ANSIBLE_HOST_KEY_CHECKING": "False",
                "ANSIBLE_HOME": home,
                "ANSIBLE_REMOTE_TMP": home,
            },
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_ansible_as_a_plain_user_and_a_second_run_changes_nothing(server):
    output = ansible(server, *[("netconf_config", {"content": edit(**ADD)})] * 2)
    assert re.search(r"ok=2 +changed=1 ", output), output
    assert server.counts(NEW_PSID)


def test_the_example_playbook_commits_a_node_s_file_and_saves_it(server):
    play = (shipped.EXAMPLES / "ansible/playbook.yml").read_text()
    output = playbook(server, {"play.yml": play, "nodes/r.xml": f"<!-- r -->\n{document(**ADD)}"})
    assert re.search(r"changed=[12] .*failed=0", output), output
    assert server.counts(NEW_PSID)
    assert NEW_PSID in server.stored("startup")


def test_ansible_locks_validates_and_commits_the_candidate(server):
    change = {"content": edit(**ADD), "target": "candidate", "lock": "always", "validate": True}
    assert "changed=1" in ansible(server, ("netconf_config", change))
    assert server.counts(NEW_PSID)


def test_ansible_confirms_a_commit_under_one_lock(server):
    """netconf_config's `confirm` fails before it sends, as it hands ncclient a number for a text."""
    candidate = {"xmlns": NC, "content": "<target><candidate/></target>"}
    ansible(
        server,
        ("netconf_rpc", {"rpc": "lock", **candidate}),
        ("netconf_config", {"content": edit(**ADD), "lock": "never", "commit": False}),
        ("netconf_rpc", {"rpc": "commit", "xmlns": NC, "content": "<confirmed/>"}),
        ("netconf_config", {"confirm_commit": True, "lock": "never"}),
        ("netconf_rpc", {"rpc": "unlock", **candidate}),
    )
    with refused("operation-failed", "invalid-value"):  # nothing is left to confirm
        server.session.cancel_commit()
    assert server.stored() == {PSID, OTHER_PSID, NEW_PSID}
    assert server.counts(NEW_PSID)


def test_ansible_reads_and_calls_an_rpc(server):
    server.edit(**ADD)
    assert server.counts(NEW_PSID)
    output = ansible(
        server,
        ("netconf_get", {"source": "running", "lock": "always"}),
        ("netconf_get", {"filter": COUNTERS}),
        ("netconf_rpc", {"rpc": "clear-counters", "xmlns": NAMESPACE}),
    )
    assert "<description>gold</description>" in output
    assert "<packets>1</packets>" in output
    assert server.counted() == {}
