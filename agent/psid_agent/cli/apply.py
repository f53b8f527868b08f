"""`psid apply` and `psid confirm`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from psid_agent.cli import options
from psid_agent.errors import PsidError, printable

if TYPE_CHECKING:
    from psid_agent.remote import Target

_PERSIST_ID = "psid-apply"
# The built-in endpoint's word for changes in candidate, which it leaves out of a confirmation.
_CONFIRMS_WITHOUT_THEM = "uncommitted-changes"
COLOURS = {"+": "green", "-": "red", "~": "yellow"}

_save = click.option("--save", is_flag=True, help="Copy running to startup afterwards.")


@click.command()
@click.argument("file")
@click.option("--dry-run", is_flag=True, help="Show the difference, and change nothing.")
@click.option("--replace", is_flag=True, help="Make FILE the whole configuration; do not merge it.")
@click.option(
    "--confirm",
    "seconds",
    type=click.IntRange(1, 2**32 - 1),
    metavar="SECONDS",
    help="Roll back unless `psid confirm` follows within this time.",
)
@_save
@options.target
def apply(
    target: "Target", file: str, dry_run: bool, replace: bool, seconds: int | None, save: bool
) -> None:
    """Check FILE, show what it changes, and commit it.

    \b
    Example:
      psid apply --host 192.0.2.1 --confirm 120 egress.xml
    """
    from psid_agent import remote
    from psid_agent.validate import checking

    if seconds and save:
        raise click.UsageError("an unconfirmed change is not saved; use `psid confirm --save`")
    document = checking.read(file)
    if replace:
        document.default_operation = "replace"
    with remote.connect(target) as session, ExitStack() as locks:
        if not dry_run:  # so that what is shown is what happens
            locks.enter_context(session.locked("running"))
        edit = _preview(document, remote.read_xml(session, source="running"))
        if dry_run:
            return
        operation = document.default_operation
        if edit and seconds:
            locks.enter_context(session.locked("candidate"))
            session.edit_config(
                remote.as_edit(edit), target="candidate", default_operation=operation
            )
            session.commit(confirmed=True, timeout=str(seconds), persist=_PERSIST_ID)
            click.echo(
                f"Committed. It is rolled back unless `psid confirm` follows in {seconds} s."
            )
        elif edit:
            session.edit_config(remote.as_edit(edit), target="running", default_operation=operation)
            click.echo("Committed.")
        if save:
            _save_running(session)


@click.command()
@click.option("--cancel", is_flag=True, help="Roll the change back now.")
@_save
@options.target
def confirm(target: "Target", cancel: bool, save: bool) -> None:
    """Keep the change of `psid apply --confirm`.

    \b
    Example:
      psid confirm --host 192.0.2.1 --save
    """
    from psid_agent import remote

    with remote.connect(target) as session:
        if cancel:
            session.cancel_commit(persist_id=_PERSIST_ID)
        else:
            _confirm_alone(session)
        click.echo("Rolled back." if cancel else "Confirmed.")
        if save:
            _save_running(session)


def _confirm_alone(session: Any) -> None:
    """Another server would commit whatever candidate holds, so there it has to be unmodified."""
    from ncclient.operations import RPCError

    with ExitStack() as locks:
        try:
            locks.enter_context(session.locked("candidate"))
        except RPCError as error:
            if error.app_tag != _CONFIRMS_WITHOUT_THEM:
                raise PsidError(
                    f"not confirmed, since another session's changes might be too: {error.message}"
                ) from None
        session.commit(persist_id=_PERSIST_ID)


def _preview(document: Any, running_xml: str) -> str | None:
    """Print what `document` would change, and return it as an edit if that is anything."""
    from psid_agent.validate import checking, difference, items

    running = checking.parse(running_xml, "<running>")
    # Only the agent knows the size of its table.
    outcome = checking.check(document, running, max_psids=2**32).require_valid()
    for problem in outcome.problems:
        click.echo(printable(str(problem)), err=True)
    changes = difference.lines(checking.check(running).json(), outcome.json())
    for line in changes:
        click.secho(printable(line), fg=COLOURS[line[0]])
    if not changes:
        click.echo("Nothing to change.")
        return None
    return items.to_xml(checking.fitted(document)[0], operations=True)


def _save_running(session: Any) -> None:
    session.copy_config("running", "startup")
    click.echo("Saved to startup.")
