"""`psid validate`."""

import gc
import sys

import click

from psid_agent.cli import options
from psid_agent.errors import PsidError, printable


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--domain", is_flag=True, help="Also check the files against each other, as one network."
)
@click.option("--base", metavar="FILE", help="Check each file as an edit of this configuration.")
@click.option("--strict", is_flag=True, help="Let warnings fail the check.")
@click.option(
    "--skip-unrelated", is_flag=True, help="Skip other tools' files, even if they are named."
)
@click.option(
    "--format",
    "style",
    type=click.Choice(["text", "json", "github"]),
    default="text",
    show_default=True,
)
@options.max_psids
def validate(
    files: tuple[str, ...],
    domain: bool,
    base: str | None,
    strict: bool,
    skip_unrelated: bool,
    style: str,
    max_psids: int,
) -> None:
    """Check configuration files, with no root and no agent.

    FILE is XML, JSON or YAML, a directory of such files, or - for standard input. The exit status
    is 0 for valid, 1 for invalid, and 2 if something could not be checked.

    \b
    Example:
      psid validate --domain examples/srv6
    """
    gc.disable()  # it would spend a third of the time on a large file, and find nothing
    from psid_agent.validate import formats, report

    if domain and base:
        raise click.UsageError(
            "--base is one node's configuration, so it does not go with --domain"
        )
    try:
        result = report.check_files(files, base, domain, max_psids, skip_unrelated)
    except PsidError as error:
        click.echo(f"psid: {printable(str(error))}", err=True)
        sys.exit(2)
    click.echo("\n".join(formats.FORMATS[style](result, strict)))
    sys.exit(result.exit_status(strict))
