"""`psid show`."""

import json
import sys
from typing import TYPE_CHECKING, Any

import click

from psid_agent.cli import options
from psid_agent.cli.selection import Selection, parse_psid
from psid_agent.errors import printable
from psid_agent.model import ROOT

if TYPE_CHECKING:
    from psid_agent.remote import Target

_UNSAVED = "Running differs from startup, which a reboot restores; see `psid save`."
_WITH_STAMP = "two-way", "reflector"  # the tables that `show stamp` adds, unless they are empty
_SUBJECTS = (
    "interfaces",
    "tenants",
    "sids",
    "psids",
    "policies",
    "protection",
    "copies",
    "bidirectional",
    "stamp",
    "two-way",
    "reflector",
    "unknown",
    "drops",
    "config",
)


@click.command()
@click.argument("subjects", nargs=-1, type=click.Choice(_SUBJECTS))
@click.option("--json", "as_json", is_flag=True, help="Print RFC 7951 JSON.")
@click.option(
    "--psid", type=parse_psid, metavar="ID|PREFIX", help="Only this PSID, or those under it."
)
@click.option("--policy", metavar="NAME", help="Only this policy.")
@click.option("--match", metavar="TEXT", help="Only paths with this in a name or description.")
@click.option("--nonzero", is_flag=True, help="Only paths that have counted a packet.")
@click.option(
    "--format",
    "style",
    type=click.Choice(["xml", "json", "yaml"]),
    help="How to print `config`.  [default: xml]",
)
@click.option("--startup", is_flag=True, help="Print the `config` of startup, not of running.")
@options.target
def show(
    target: "Target",
    subjects: tuple[str, ...],
    as_json: bool,
    style: str | None,
    startup: bool,
    **filters: Any,
) -> None:
    """Show an agent's interfaces, tenants, SIDs and counters, or its configuration.

    \b
    Example:
      sudo psid show psids --nonzero --match gold
      psid show --host 192.0.2.1 --json
      sudo psid show config --format yaml
    """
    from psid_agent import remote
    from psid_agent.client import stored
    from psid_agent.client.views import VIEWS

    if "config" in subjects:
        if len(subjects) > 1 or any(filters.values()):
            raise click.UsageError("config is shown whole, and by itself")
        _config(
            target, "startup" if startup else "running", style or ("json" if as_json else "xml")
        )
        return
    if style or startup:
        raise click.UsageError("--format and --startup are for `psid show config`")
    if not subjects and any(filters.values()):
        subjects = ("policies",) if filters["policy"] else ("psids", "policies")
    # These can be very long, and have no counters.
    shown = subjects or [name for name in VIEWS if name not in ("tenants", "sids")]
    if "stamp" in subjects:
        shown = [*shown, *(name for name in _WITH_STAMP if name not in subjects)]
    select = "".join(VIEWS[name].subtree for name in shown)
    if not subjects:
        select = "" if as_json else f"{select}<srv6><learned-sid/></srv6>"
    with remote.connect(target) as session:
        state = remote.read(session, select)
        is_saved = bool(subjects) or as_json or stored.is_saved(session)
    for profile in state.get("stamp", {}).get("profile", []):
        profile.pop("key", None)
    Selection(**filters).prune(state)
    if as_json:
        click.echo(json.dumps({ROOT: state}, indent=2))
        return
    if not is_saved:
        click.echo(f"{_UNSAVED}\n")
    if error := state.get("dataplane", {}).get("error"):
        click.echo(f"The running configuration is not in force: {printable(error)}\n")
    for each in state.get("dataplane", {}).get("reconciliation", {}).get("object", []):
        if each["status"] != "repaired":
            reason = each.get("error", "something keeps undoing it; see `psid doctor`")
            click.echo(printable(f"Not in place: {each['name']}: {reason}") + "\n")
    for each in state.get("srv6", {}).get("learned-sid", []):
        if each["clashes-with-psid"]:
            click.echo(
                f"Linux's SID {each['prefix']} is also a PSID; give the path another PSID.\n"
            )
    learning = state.get("dataplane", {}).get("learning", {})
    if count := learning.get("routes-over-limit"):
        click.echo(f"Learned routes that stay with Linux for lack of room: {count:,}\n")
    if error := learning.get("color-error"):
        click.echo(f"Colors are not being learned: {printable(error)}\n")
    for probing in state.get("stamp", {}).get("session", []):
        if error := probing.get("key-error"):
            click.echo(printable(f"STAMP session {probing['name']}: {error}") + "\n")
    if error := state.get("stamp", {}).get("reflector", {}).get("error"):
        click.echo(printable(f"STAMP reflector: {error}") + "\n")
    slow = int(state.get("dataplane", {}).get("slow-path-packets", 0))
    for name in shown:
        view = VIEWS[name]
        if not view.show(state) and (name in subjects or not view.is_optional):
            click.echo(f"{view.title}: none\n")
        if name == "interfaces" and slow:
            click.echo(f"Packets handed to the slow path: {slow:,}\n")


def _config(target: "Target", source: str, style: str) -> None:
    """Remarks go to standard error, so that the output can be saved as a file."""
    from psid_agent import remote
    from psid_agent.client import stored

    with remote.connect(target) as session:
        text, hidden = stored.export(session, source, style)
        is_saved = stored.is_saved(session)
    if sys.stdout.isatty():
        text = "\n".join(map(printable, text.split("\n")))
    click.echo(text, nl=False)
    if hidden:
        click.echo(f"STAMP keys that are left out: {hidden}", err=True)
    if not is_saved:
        click.echo(_UNSAVED, err=True)
