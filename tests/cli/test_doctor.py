"""`psid doctor` names each trap, and its fixes work."""

import re
import subprocess

from tests.rig.commands import psid
from tests.rig.documents import policy, tenant
from tests.rig.packets import FAR


def complaints(router):
    result = psid("doctor", f"--state-dir={router.agent.instance.state_dir}")
    assert result.stderr == ""
    return result.stdout if result.returncode else None


def test_it_names_the_veth_traps_and_its_fixes_cure_them(own_router):
    router = own_router
    doctor = "doctor", f"--state-dir={router.agent.instance.state_dir}"
    assert psid(*doctor).stdout == "No problem with the kernel or with to-east, to-west.\n"

    router.west.node.run("ethtool", "-K", "to-r", "tx", "on", "gro", "off", "txvlan", "on")
    router.node.sysctl("ipv4/ip_forward", 0)
    result = psid(*doctor)

    assert result.returncode == 1
    for complaint in (
        "to-west: its peer offloads checksums",
        "to-west: its peer has neither GRO nor an XDP program",
        "to-west: its peer offloads VLAN tags",
        "node: IPv4 forwarding is off",
    ):
        assert complaint in result.stdout
    for fix in re.findall(r"fix: (.*)", result.stdout):
        subprocess.run(fix.replace("sysctl", "busybox sysctl"), shell=True, check=True)
    assert psid(*doctor).returncode == 0


def test_fix_runs_the_commands_that_it_has_shown(lab, tmp_path):
    host, node = lab.host("h"), lab.router("r")
    lab.link(host, node)
    host.run("ethtool", "-K", "to-r", "tx", "on")
    node.sysctl("ipv4/ip_forward", 0)
    node.ip("link set to-h down")
    doctor = "doctor", f"--netns={node.netns}", f"--state-dir={tmp_path}", "to-h"
    result = psid(*doctor, "eth9", "--fix")
    shown, done = (re.findall(rf"{word}: (ip .*)", result.stdout) for word in ("fix", "Done"))
    assert (result.returncode, len(done), done) == (1, 3, shown)  # nothing creates eth9
    assert psid(*doctor).returncode == 0


def test_it_works_without_an_agent(lab, tmp_path):
    node = lab.router("r")
    result = psid("doctor", f"--netns={node.netns}", f"--state-dir={tmp_path}", "eth9")
    assert (result.returncode, "eth9: there is no such interface" in result.stdout) == (1, True)


def test_it_warns_of_forward_rules(xdp_router):
    router = xdp_router
    table = "nft add table inet guard; nft add chain inet guard out "
    with router.changed(
        table + "'{ type filter hook forward priority 0; policy drop; }'", "nft flush ruleset"
    ):
        assert "bypasses these forward chains: inet guard out\n" in complaints(router)


def test_it_warns_until_linux_and_the_agent_agree_on_the_tables(xdp_router):
    router = xdp_router
    gold = policy("gold", ["198.51.100.0/24"], [FAR])
    as_tenant = [{"name": "to-west", "tenant": "red"}, {"name": "to-east"}]
    with router.changed("ip rule add iif to-west table 10", "ip rule del iif to-west table 10"):
        assert complaints(router) is None
        router.configure(policy=gold)
        assert "different tables share it: to-west in 10, to-east in 254" in complaints(router)
        router.configure(as_tenant, policy=gold, tenant=tenant("red", 10))
        assert complaints(router) is None
    assert "to-west: it belongs to tenant 'red', but Linux routes" in complaints(router)


def test_the_traps_of_xdp_do_not_apply_to_a_port_of_a_bridge(lab, tmp_path):
    host, node = lab.host("h"), lab.router("r")
    lab.link(host, node)
    host.run("ethtool", "-K", "to-r", "tx", "on")
    doctor = "doctor", f"--netns={node.netns}", f"--state-dir={tmp_path}", "to-h"
    assert "offloads checksums" in psid(*doctor).stdout
    node.ip("link add br0 up type bridge", "link set to-h master br0")
    assert psid(*doctor).returncode == 0
