"""`psid ping` and `psid trace`."""

import dataclasses
import json
import sys
from typing import TYPE_CHECKING, Any

import click

from psid_agent.cli import options
from psid_agent.cli.loss import place

if TYPE_CHECKING:
    from psid_agent.remote import Target

_HELP = """{summary}

Requests get the headers that traffic gets, and stay out of its counters. The exit status is 1 if
a list fails.

\b
Example:
  psid {name} gold
  psid {name} gold --path north --flows 64
  psid {name} gold --mtu
"""


def _command(name: str, summary: str) -> click.Command:
    @click.command(name, help=_HELP.format(name=name, summary=summary))
    @click.argument("policy")
    @click.option("--path", "candidate_path", metavar="NAME", help="Only this candidate path.")
    @click.option("--list", "segment_list", metavar="NAME", help="Only the lists of this name.")
    @click.option(
        "--count", type=click.IntRange(1, 20), help="Requests in each flow.  [default: 3]"
    )
    @click.option("--flows", type=click.IntRange(1, 256), help="Try this many, to find a bad leg.")
    @click.option("--size", type=click.IntRange(200, 15_000), help="Of the packet to stand for.")
    @click.option("--mtu", "find_mtu", is_flag=True, help="Find the largest packet that arrives.")
    @click.option("--timeout", type=click.IntRange(10, 5000), help="Milliseconds.  [default: 1000]")
    @click.option("--service-sid", metavar="SID", help="Follows the segments, as a route's does.")
    @click.option("--source", "source_address", metavar="ADDRESS", help="For SR-MPLS's replies.")
    @click.option(
        "--egress",
        metavar="NODE",
        help="The egress's agent, as HOST[:PORT] or a state directory. After silence, it is asked "
        "whether the requests arrive.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each list.")
    @options.target
    def command(target: "Target", egress: str | None, as_json: bool, **given: Any) -> None:
        from psid_agent import remote
        from psid_agent.client import echo

        leaves = {leaf.replace("_", "-"): value for leaf, value in given.items()}
        where: dict[str, Any] = {"address": None, **place(egress)} if egress else {}
        with remote.connect(target) as session:
            lists = echo.call(session, name, leaves)
            if where:
                with remote.connect(dataclasses.replace(target, **where)) as far_session:
                    lists = [echo.ask_egress(session, far_session, leaves, each) for each in lists]
        if as_json:
            click.echo("\n".join(map(json.dumps, lists)))
        else:
            echo.show(given["policy"], lists)
        sys.exit(any(each["result"] != "ok" for each in lists))

    return command


ping = _command("ping", "Test each segment list of a policy, and say where and why one fails.")
trace = _command("trace", "Show each hop of a policy's segment lists, and where one fails.")
