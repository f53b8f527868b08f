"""`psid net`."""

import gc
import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psid_agent.cli import options
from psid_agent.cli.apply import COLOURS
from psid_agent.errors import PsidError, error_text, printable

if TYPE_CHECKING:
    from psid_agent.client.net.changes import Change
    from psid_agent.client.net.description import Network
    from psid_agent.client.net.lock import Lock
    from psid_agent.model.reader import Json

_file = click.argument("file", type=options.FILE)


@click.group()
def net() -> None:
    """Run a whole network from one short file.

    \b
    Example:
      psid net apply network.yaml
    """


@net.command()
@_file
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="Where to write NODE.xml for each node.",
)
def render(file: Path, out: Path) -> None:
    """Write each node's configuration, and update the lock file.

    \b
    Example:
      psid net render network.yaml --out nodes
    """
    from psid_agent.client.net import rendering

    _, lock, configs = _rendered(file)
    lock.save()
    rendering.write(configs, out)
    click.echo(printable(f"Wrote {len(configs)} node{'s' * (len(configs) != 1)} to {out}."))


@net.command()
@_file
@options.login
def diff(login: dict[str, Any], file: Path) -> None:
    """Show what `apply` would change on each node.

    The exit status is 0 for nothing, 1 for a difference, and 2 if that could not be found out.

    \b
    Example:
      psid net diff network.yaml
    """
    from psid_agent.client.net import fleet, rollout

    try:
        network, lock, configs = _rendered(file)
        with fleet.connected(network, login) as agents:
            differs = _preview(network, lock, rollout.compare(agents, configs, lock))
    except (PsidError, OSError) as error:
        click.echo(error_text(error), err=True)
        sys.exit(2)
    sys.exit(int(differs))


@net.command()
@_file
@click.option("--save", is_flag=True, help="Copy running to startup afterwards.")
@click.option(
    "--timeout",
    "seconds",
    type=click.IntRange(5, 86_400),
    default=120,
    show_default=True,
    metavar="SECONDS",
    help="A node that hears no more for this long undoes the change.",
)
@options.login
def apply(login: dict[str, Any], file: Path, save: bool, seconds: int) -> None:
    """Change all nodes, or none.

    \b
    Example:
      psid net apply network.yaml --save
    """
    from psid_agent.client.net import fleet, rollout

    network, lock, configs = _rendered(file)
    with fleet.connected(network, login) as agents:
        rollout.lock_all(agents)
        planned = rollout.compare(agents, configs, lock)
        differs = _preview(network, lock, planned)
        rollout.apply(agents, planned, lock, seconds)
        if differs:
            click.echo("Committed.")
        if save:
            agents.each(lambda name: agents.sessions[name].copy_config("running", "startup"))
            click.echo("Saved to startup.")


@net.command()
@_file
@click.option(
    "--html",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="OUT",
    help="Also draw the network, as one page.",
)
@options.login
def show(login: dict[str, Any], file: Path, html: Path | None) -> None:
    """Show each path's state, traffic, loss and delay.

    \b
    Example:
      psid net show network.yaml --html network.html
    """
    from psid_agent.client.net import description, status

    network = description.read(file)
    found = status.read(network, login)
    found.show()
    if html:
        if not find_spec("numpy"):  # the Debian package only recommends it
            raise click.ClickException("--html needs NumPy; install python3-numpy")
        from psid_agent.client.net import page

        html.write_text(page.html(network, found), encoding="utf-8")


@net.command()
def schema() -> None:
    """Print the network file's JSON Schema, for editors.

    \b
    Example:
      psid net schema > network.schema.json
    """
    from psid_agent.client.net import description

    click.echo(description.SCHEMA.read_text(), nl=False)


def _rendered(file: Path) -> "tuple[Network, Lock, dict[str, Json]]":
    gc.disable()  # it would take ever longer as the network grows, and find nothing
    from psid_agent.client.net import description, rendering
    from psid_agent.client.net.lock import Lock

    network, lock = description.read(file), Lock(file)
    return network, lock, rendering.render(network, lock)


def _preview(network: "Network", lock: "Lock", planned: "Mapping[str, Change]") -> bool:
    differences = {name: lines for name, change in planned.items() if (lines := change.lines())}
    for name, lines in differences.items():
        click.secho(f"{name}:", bold=True)
        for line in lines:
            click.secho(f"  {printable(line)}", fg=COLOURS[line[0]])
    if left := [
        n for n in dict.fromkeys([*network.nodes, *lock.applied_nodes]) if n not in planned
    ]:
        click.echo(printable(f"Left alone, for lack of an address: {', '.join(left)}"))
    if not differences:
        click.echo("Nothing to change.")
    return bool(differences)
