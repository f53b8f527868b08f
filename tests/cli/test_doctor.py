"""`psid doctor` names each trap, and its fixes work."""

import re
import subprocess

from tests.rig.commands import psid


def test_it_names_the_veth_traps_and_its_fixes_cure_them(own_router):
    router = own_router
    doctor = "doctor", f"--state-dir={router.agent.instance.state_dir}"
    assert psid(*doctor).stdout == "No problem with the kernel or with to-east, to-west.\n"

    router.west.node.run("ethtool", "-K", "to-r", "tx", "on", "gro", "off", "txvlan", "on")
    router.node.sysctl("ipv4/ip_forward", 0)
    router.node.sysctl("ipv4/conf/to-east/rp_filter", 2)
    result = psid(*doctor)

    assert result.returncode == 1
    for complaint in (
        "to-west: its peer offloads checksums",
        "to-west: its peer has neither GRO nor an XDP program",
        "to-west: its peer offloads VLAN tags",
        "to-east: reverse-path filtering",
        "node: IPv4 forwarding is off",
    ):
        assert complaint in result.stdout
    for fix in re.findall(r"fix: (.*)", result.stdout):
        subprocess.run(fix.replace("sysctl", "busybox sysctl"), shell=True, check=True)
    assert psid(*doctor).returncode == 0


def test_it_works_without_an_agent(lab, tmp_path):
    node = lab.router("r")
    result = psid("doctor", f"--netns={node.netns}", f"--state-dir={tmp_path}", "eth9")
    assert (result.returncode, "eth9: there is no such interface" in result.stdout) == (1, True)
