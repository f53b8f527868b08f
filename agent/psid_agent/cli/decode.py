"""`psid decode`."""

import sys
from typing import TYPE_CHECKING

import click

from psid_agent import shipped
from psid_agent.errors import PsidError, error_text

if TYPE_CHECKING:
    from psid_agent.model.config import Config

_USUAL_BIT = 7


def _nodes(files: tuple[str, ...]) -> "list[Config]":
    from psid_agent.validate import report

    return report.configs_in(files)


def _print_dissector(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        click.echo(shipped.DISSECTOR.read_text(), nl=False)
        context.exit()


@click.command()
@click.argument("captures", nargs=-1, required=True, metavar="CAPTURE...")
@click.option(
    "--config",
    "configs",
    multiple=True,
    metavar="FILE",
    help="A node's configuration, or a directory of them, for names and labels. May be repeated.",
)
@click.option(
    "--p-flag-bit",
    type=click.IntRange(0, 7),
    help="The flag's bit, from the left.  [default: the configuration's, or 7]",
)
@click.option(
    "--label",
    "labels",
    multiple=True,
    type=click.IntRange(16, 2**20 - 1),
    help="A label that is a PSID. May be repeated.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--dissector",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_dissector,
    help="Print the Lua dissector for Wireshark, and exit.",
)
def decode(
    captures: tuple[str, ...],
    configs: tuple[str, ...],
    p_flag_bit: int | None,
    labels: tuple[int, ...],
    as_json: bool,
) -> None:
    """Count the PSIDs in captures and find breaches of the draft, with no root and no agent.

    CAPTURE is pcap or pcapng, with gzip or without, or - for standard input. The exit status is 0
    if all is well, 1 for breaches, and 2 if something could not be read.

    \b
    Example:
      psid decode core.pcapng --config examples/srv6
      tcpdump -i eth0 -c 1000 -w - | psid decode -
    """
    from psid_agent.client.captures import report

    try:
        nodes = _nodes(configs) if configs else []
        bits = {
            each.srv6.p_flag_bit for each in nodes if each.srv6.psid or each.srv6.source_address
        }
        if p_flag_bit is None and len(bits) > 1:
            raise PsidError("the configurations differ in their p-flag-bit; give --p-flag-bit")
    except PsidError as error:
        click.echo(error_text(error), err=True)
        sys.exit(report.UNREADABLE)
    bit = min(bits, default=_USUAL_BIT) if p_flag_bit is None else p_flag_bit
    names = report.names_in(nodes)
    for label in labels:
        names.setdefault(label, "")
    sys.exit(report.decode(captures, 0x80 >> bit, names, as_json))
