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

from tests.rig import netopeer2
from tests.rig.documents import document, edit, psids
from tests.rig.packets import NEW_PSID
from tests.rig.subscribers import sysrepocfg

ADD = {"srv6": {"psid": psids(NEW_PSID, description="gold")}}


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


def test_ansible_as_a_plain_user_and_a_second_run_changes_nothing(server):
    nobody, address = pwd.getpwnam("nobody"), server.agent.address()
    with tempfile.TemporaryDirectory() as home:
        key = shutil.copy(server.agent.credentials.key("admin"), home)
        play = {
            "hosts": "all",
            "gather_facts": False,
            "vars": {
                "ansible_connection": "ansible.netcommon.netconf",
                "ansible_port": address.port,
                "ansible_user": "admin",
                "ansible_private_key_file": key,
            },
            "tasks": [{"ansible.netcommon.netconf_config": {"content": edit(**ADD)}}] * 2,
        }
        Path(home, "play.yml").write_text(json.dumps([play]))
        for path in (home, key):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        result = subprocess.run(
            [sys.executable, "-m", "ansible.cli.playbook", "-i", f"{address.host},", "play.yml"],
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
    assert re.search(r"ok=2 +changed=1 ", result.stdout), result.stdout + result.stderr
    assert server.counts(NEW_PSID)
