"""`psid top`."""

from typing import TYPE_CHECKING

import click

from psid_agent.cli import options

if TYPE_CHECKING:
    from psid_agent.remote import Target


_PATHS = "<srv6><psid/></srv6><mpls><psid/></mpls><policy/><stamp><session/></stamp>"


@click.command()
@click.option(
    "--interval",
    type=click.FloatRange(0.1, 3600),
    default=1.0,
    show_default=True,
    metavar="SECONDS",
    help="The time between two readings.",
)
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after this many tables.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Show this many rows at most.")
@options.target
def top(target: "Target", interval: float, count: int | None, limit: int | None) -> None:
    """Watch the rate of each PSID, the busiest first.

    Rows marked 'out' are a headend's segment lists. The key q ends it. Through a pipe, it prints
    one table after another.

    \b
    Example:
      sudo psid top --interval 2
    """
    from psid_agent import remote
    from psid_agent.cli import rates
    from psid_agent.client import terminal

    meter = rates.Meter()
    with (
        remote.connect(target) as session,
        terminal.live() as (draw, height),
        terminal.keys() as wait,
    ):
        meter.update(remote.read(session, _PATHS))
        for _ in terminal.ticks(interval, count, wait):
            meter.update(remote.read(session, _PATHS))
            draw(*meter.table(limit or height()), f"{target}, every {interval:g} s")
