"""`psid loss`."""

import dataclasses
import json
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psid_agent.cli import options
from psid_agent.settings import HostPort

if TYPE_CHECKING:
    from psid_agent.client.loss import Verdict


@click.command("loss")
@click.argument("nodes", nargs=-1, required=True, metavar="HEADEND [TRANSIT]... EGRESS")
@click.option("--watch", is_flag=True, help="Go on, and print each period as it closes.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Watch for this many seconds.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each period.")
@options.login
def passive_loss(
    login: dict[str, Any], nodes: tuple[str, ...], watch: bool, count: int | None, as_json: bool
) -> None:
    """Show the exact loss and the delay of paths that have an alternate-psid.

    Name the nodes in path order: each as HOST[:PORT], or as the path of a local state directory.

    \b
    Example:
      psid loss 192.0.2.1 192.0.2.2 192.0.2.3 --watch
    """
    from psid_agent import loss, remote
    from psid_agent.client import terminal, views

    targets = {node: remote.Target(**place(node), **login) for node in nodes}
    if len(targets) < max(len(nodes), 2):
        raise click.UsageError("name a headend and an egress at least, and each node once")
    shown: set[object] = set()
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        sessions = {n: stack.enter_context(remote.connect(t)) for n, t in targets.items()}
        ticks = terminal.ticks(1, count if watch or count else 0)
        while True:
            periods = loss.compare({n: remote.read(s, loss.SUBTREE) for n, s in sessions.items()})
            fresh = [each for each in periods if (each.psid, each.number) not in shown]
            shown = {(each.psid, each.number) for each in periods}
            if as_json:
                click.echo("".join(f"{_json(each)}\n" for each in fresh), nl=False)
            elif fresh:
                views.show_periods(fresh)
            elif not watch:
                click.echo("No period with traffic has closed lately.")
            if next(ticks, "over") == "over":
                return


def place(node: str) -> dict[str, Any]:
    if "/" in node:
        return {"state_dir": Path(node)}
    try:
        return {"address": HostPort.parse(node, 830)}
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _json(period: "Verdict") -> str:
    links = [link._asdict() for link in period.lost_between]
    drops = [drop._asdict() | {"link": drop.link._asdict()} for drop in period.dropped_at]
    return json.dumps(dataclasses.asdict(period) | {"lost_between": links, "dropped_at": drops})
