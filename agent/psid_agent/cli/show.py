"""`psid show`."""

import json
from typing import TYPE_CHECKING

import click

from psid_agent.cli import options
from psid_agent.errors import printable
from psid_agent.model import ROOT

if TYPE_CHECKING:
    from psid_agent.remote import Target

_SUBJECTS = ("interfaces", "psids", "policies", "drops")


@click.command()
@click.argument("subjects", nargs=-1, type=click.Choice(_SUBJECTS))
@click.option("--json", "as_json", is_flag=True, help="Print RFC 7951 JSON.")
@options.target
def show(target: "Target", subjects: tuple[str, ...], as_json: bool) -> None:
    """Show an agent's interfaces and counters.

    \b
    Example:
      sudo psid show psids
      psid show --host 192.0.2.1 --json
    """
    from psid_agent import remote
    from psid_agent.cli import terminal
    from psid_agent.cli.views import VIEWS

    with remote.connect(target) as session:
        state = remote.read(session, "".join(VIEWS[name].subtree for name in subjects))
    if as_json:
        click.echo(json.dumps({ROOT: state}, indent=2))
        return
    if error := state.get("dataplane", {}).get("error"):
        click.echo(f"The running configuration is not in force: {printable(error)}\n")
    for view in map(VIEWS.__getitem__, subjects or VIEWS):
        if rows := list(view.rows(state)):
            terminal.show(view.headings, rows, view.title)
        else:
            click.echo(f"{view.title}: none\n")
