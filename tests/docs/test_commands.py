"""The commands of the tutorial and of the README do what the pages say."""

import re
import subprocess

from tests.rig import manual

# The reader's names and ports are free in here, and whatever a failure leaves ends with the shell.
SHELL = (
    *("unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"),
    *("sh", "-c", 'mount -t tmpfs none /run/netns && ip link set lo up && exec bash "$@"', "-"),
)


def test_the_tutorial_leads_from_nothing_to_two_counted_paths(tmp_path):
    page = (manual.CHECKOUT / "docs/tutorial.md").read_text()
    text = page.replace("/tmp/tutorial", str(tmp_path / "tutorial"))
    assert manual.follow(text, shell=SHELL, cwd=manual.CHECKOUT) > 10
    assert not any(tmp_path.iterdir())


def test_the_readme_s_demo_prints_what_it_shows():
    page = (manual.CHECKOUT / "README.md").read_text()
    ((command, printed),) = (each for each in manual.commands(page) if each[0] == "make demo\n")
    command = f"unset MAKEFLAGS MAKELEVEL; {command}"  # of the `make test` around this one
    output = subprocess.check_output(command, shell=True, text=True, cwd=manual.CHECKOUT)
    # TCP chooses how many packets it sends.
    assert manual.fits(*(re.sub(r" [\d,]{3,}\b", " #", each) for each in (printed, output))), output


def test_the_readme_s_check_finds_what_it_shows(tmp_path):
    (tmp_path / "examples").symlink_to(manual.CHECKOUT / "examples")
    text = manual.section(manual.CHECKOUT / "README.md", "Check a network before you deploy it")
    assert manual.follow(text, cwd=tmp_path) == 5
