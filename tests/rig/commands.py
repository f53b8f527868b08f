"""The `psid` command: in this process where that will do, and in its own where not."""

import subprocess

from click.testing import CliRunner

from psid_agent import cli, shipped
from psid_agent.lab.agents import PSID


def psid(*arguments, **options):
    result = subprocess.run(
        [*PSID, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options
    )
    assert "Traceback" not in result.stderr
    return result


def validate(*arguments, stdin=None):
    """The exit status, and the lines printed before the summary."""
    arguments = ["validate", *map(str, arguments)]
    result = CliRunner().invoke(cli.psid, arguments, input=stdin, catch_exceptions=False)
    return result.exit_code, result.stdout.splitlines()[:-1]


def yanglint(file, *options):
    """What a controller that has only the YANG modules says of a file."""
    paths = (f"--path={each}" for each in (shipped.YANG, shipped.ietf_yang()))
    command = ["yanglint", *paths, *options, shipped.YANG / "path-segment.yang", file]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)
