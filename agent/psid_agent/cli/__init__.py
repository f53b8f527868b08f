"""The `psid` command. A command imports what it needs when it runs, so that all start quickly."""

import sys
import warnings

import click

from psid_agent import shipped
from psid_agent.cli import (
    actions,
    agent,
    apply,
    decode,
    demo,
    doctor,
    echo,
    loss,
    net,
    show,
    top,
    validate,
)
from psid_agent.errors import PsidError, error_text


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(shipped.project()["version"], message="psid %(version)s")
def psid() -> None:
    """Segment Routing Path Segments for Linux.

    \b
    Example:
      sudo psid demo
    """


for command in (
    *(agent.run, agent.setup, agent.execute, agent.cleanup, agent.certificate),
    *(demo.demo, doctor.doctor, validate.validate, apply.apply, apply.confirm),
    *(actions.save, actions.clear, actions.allocate, actions.switch),
    net.net,
    *(show.show, top.top, loss.passive_loss, echo.ping, echo.trace, decode.decode),
):
    psid.add_command(command)


def main() -> None:
    # The SSH libraries still offer DSA, and cryptography says so at every start.
    warnings.filterwarnings("ignore", module="asyncssh|paramiko")
    try:
        psid(prog_name="psid")
    except PsidError as error:
        sys.exit(error_text(error))
    except OSError as error:
        sys.exit(error_text(f"{error.filename}: {error.strerror}" if error.filename else error))
