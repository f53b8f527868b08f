"""The life of the package on one router. Each test goes on from where the last one ended."""

import pytest

from deploy import packages
from tests.rig import debian_checks as checks
from tests.rig.debian_router import SECONDS

pytestmark = pytest.mark.timeout(2 * SECONDS)

APT = "DEBIAN_FRONTEND=noninteractive apt-get --yes"
HEADEND = "/usr/share/doc/psid-agent/examples/srv6/headend.xml"
RED = """
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <tenant><name>red</name><table>10</table><learn-routes>true</learn-routes></tenant>
</path-segment>"""


@pytest.fixture(scope="module")
def untouched(debian):
    debian.run("/usr/lib/systemd/systemd-networkd-wait-online -i to-client -i to-transit1")
    debian.run("while ip address | grep -q tentative; do sleep 1; done")
    return checks.kernel_state(debian)


def main_pid(debian):
    debian.run("systemctl is-active psid-agent frr systemd-networkd")
    assert debian.run("systemctl show --value -p NRestarts psid-agent") == "0"
    return int(debian.run("systemctl show --value -p MainPID psid-agent"))


def test_it_installs_beside_frr_and_starts_with_no_network_or_compiler(debian, untouched):
    assert debian.attempt("command -v cc gcc clang")[1] == ""
    debian.run(f"{APT} install /mnt/{packages.package().name}")
    assert main_pid(debian)
    assert int(debian.run("dpkg-query -Wf '${Installed-Size}' psid-agent")) * 1024 <= 200e6
    debian.run("test ! -e /var/cache/psid-agent")


def test_it_has_a_manual_completions_the_model_and_the_dissector(debian):
    assert "--netconf" in debian.run("man psid")
    complete = "COMP_WORDS=(psid val) COMP_CWORD=1; _psid_completion psid; echo $COMPREPLY"
    assert debian.run(f". /usr/share/bash-completion/completions/psid; {complete}") == "validate"
    debian.run("test -s /usr/share/yang/modules/psid-agent/path-segment.yang")
    debian.run("test -s /usr/lib/*/wireshark/plugins/psid.lua")


def test_every_module_finds_what_it_imports(debian):
    script = (
        "import importlib, pkgutil, psid_agent, psid_bindings.generated\n"
        "for each in pkgutil.walk_packages(psid_agent.__path__, 'psid_agent.'):\n"
        "    each.name.endswith('__main__') or importlib.import_module(each.name)"
    )
    debian.run(f'/usr/lib/psid-agent/bin/python3 -c "{script}"')


def test_it_forwards_and_counts(debian):
    debian.run(f"psid apply --save {HEADEND}")
    checks.forwards(debian)
    assert checks.counted(debian) == 1


def test_ping_works_in_the_unit_s_sandbox(debian):
    checks.pings(debian)


def test_the_agent_reaches_frr(debian):
    debian.run(f"echo '{RED}' | psid apply -")
    assert "color-error" not in checks.state(debian)["dataplane"].get("learning", {})


def test_sysrepo_s_tools_reach_the_datastore(debian):
    assert "gold" in debian.run("psid exec -- sysrepocfg --export --module path-segment")


def test_networkd_leaves_the_agent_s_things_alone(debian):
    before = checks.kernel_state(debian)
    assert "proto 213" in before
    debian.run("systemctl stop psid-agent; systemctl restart systemd-networkd")
    debian.run("/usr/lib/systemd/systemd-networkd-wait-online -i to-client -i to-transit1")
    after = checks.kernel_state(debian)
    debian.run("systemctl start psid-agent")
    assert after == before
    assert debian.run("networkctl list --no-legend 'psid-*'").split()[-1] == "unmanaged"


def test_an_upgrade_loses_no_packet_no_count_and_no_setting(debian):
    debian.run(
        f"""dpkg-deb --raw-extract /mnt/{packages.package().name} /tmp/next
        sed -i '/^Version:/s/$/.1/' /tmp/next/DEBIAN/control
        dpkg-deb -Znone --build /tmp/next /tmp/next.deb
        echo 'PSID_OPTIONS="--metrics 127.0.0.1:9464"' >> /etc/default/psid-agent"""
    )
    old, before = main_pid(debian), checks.counted(debian)
    with debian.traffic() as exchanges:
        debian.run(f"{APT} install /tmp/next.deb")
    assert main_pid(debian) != old
    assert checks.counted(debian) == before + len(exchanges)
    assert "metrics=127.0.0.1:9464" in debian.run("systemctl show -p StatusText psid-agent")
    assert "<name>red</name>" in debian.run("psid show config")
    print(f"{len(exchanges)} packets each way during the upgrade")


def test_a_reboot_restores_startup(debian):
    assert "Traceback" not in debian.run("journalctl -u psid-agent")
    debian.reboot()
    assert main_pid(debian)
    checks.forwards(debian)
    assert checks.counted(debian) == 1
    assert "<name>red</name>" not in debian.run("psid show config")  # it was never saved


def test_removal_leaves_the_kernel_clean_and_the_data(debian, untouched):
    debian.run(f"{APT} purge psid-agent")
    assert sorted(checks.kernel_state(debian).split("\n")) == sorted(untouched.split("\n"))
    debian.run("test ! -e /usr/lib/psid-agent; systemctl is-active frr")
    debian.run("grep -q gold /var/lib/psid-agent/sysrepo/data/path-segment.startup")
