"""The commands of the tutorial and of the README do what the pages say."""

from tests.rig import manual

# The reader's names and ports are free in here, and whatever a failure leaves ends with the shell.
PRIVATE = 'mount -t tmpfs none /run/netns && ip link set lo up && exec "$@"'
SHELL = "unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"


def test_the_tutorial_leads_from_nothing_to_two_counted_paths(tmp_path):
    page = (manual.CHECKOUT / "docs/tutorial.md").read_text()
    shell = *SHELL, "sh", "-c", f"mkdir -p /run/netns && {PRIVATE}", "-", "bash"
    text = page.replace("/tmp/tutorial", str(tmp_path / "tutorial"))
    assert manual.follow(text, shell=shell, cwd=manual.CHECKOUT) > 10
    assert not any(tmp_path.iterdir())
