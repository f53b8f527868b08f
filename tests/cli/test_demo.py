"""The demo checks its own figures; these tests check that it runs and leaves nothing behind."""

import re
import signal
import subprocess
from pathlib import Path
from subprocess import PIPE

import pytest

from psid_agent.lab.agents import PSID
from psid_agent.lab.network import LABS
from tests.rig.networks import browse

DEMO = [*PSID, "demo"]


def leftovers():
    places = Path("/run/netns"), Path("/sys/fs/bpf/psid-agent"), LABS, LABS.parent
    return {entry for place in places for entry in place.glob("*")} - {LABS}


@pytest.fixture(autouse=True)
def nothing_is_left_behind():
    before = leftovers()
    yield
    assert leftovers() == before


def test_the_egress_tells_two_policies_apart_and_keep_leaves_the_network_up():
    try:
        output = subprocess.check_output([*DEMO, "--keep"], text=True)
        assert re.search(r"gold +2001:db8:c:f001:: +([\d,]+) +200 +200 +\1 ", output)
        assert re.search(r"bronze +2001:db8:c:f002:: +([\d,]+) +50 +50 +\1 ", output)

        ping, show, export, _ = (line.split() for line in output.splitlines()[-4:])
        assert "3 received" in subprocess.check_output([*PSID, *ping[1:]], text=True)
        assert "gold, from headend" in subprocess.check_output([*PSID, *show[1:]], text=True)
        assert "<name>bronze</name>" in subprocess.check_output([*PSID, *export[1:]], text=True)
    finally:
        subprocess.check_call([*DEMO, "--stop"])


@pytest.mark.parametrize("scenario", ["mpls", "stamp", "protection", "loss"])
def test_the_other_scenarios_check_out(scenario):
    assert subprocess.check_output([*DEMO, scenario], text=True).endswith("as it should be.\n")


def test_two_tenants_with_the_same_addresses_are_each_counted_by_their_own_psid():
    output = subprocess.check_output([*DEMO, "vpn"], text=True)
    assert re.search(r"red +2001:db8:c:f010:: +600 +600 +600\n", output)
    assert re.search(r"blue +2001:db8:c:f020:: +200 +200 +200\n", output)


def test_one_file_configures_a_network_and_a_cut_shows_in_the_table_and_on_the_page(tmp_path):
    output = subprocess.check_output(["env", f"TMPDIR={tmp_path}", *DEMO, "net"], text=True)
    assert re.search(r"gold +north +pe1 +down .*Failing link: n1 - pe2", output, re.DOTALL)
    page = browse(Path(re.search(r"The drawing is (\S+)", output)[1]))
    assert page.xpath("//line[@class='failing']/title/text()") == ["n1 - pe2"]
    assert page.xpath("//tr[@class='down']/td[2]/a/text()") == ["north", "north"]


def test_ctrl_c_cleans_up():
    command = ["env", "--default-signal=INT", *DEMO]  # a shell's background job ignores it
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as demo:
        while "Configured" not in (line := demo.stdout.readline()):
            assert line
        demo.send_signal(signal.SIGINT)
        _, errors = demo.communicate()
    assert demo.returncode != 0
    assert "Traceback" not in errors
