"""`psid save`, and the commands that call the module's RPCs."""

from typing import TYPE_CHECKING

import click

from psid_agent.cli import options
from psid_agent.model import NAMESPACE

if TYPE_CHECKING:
    from psid_agent.remote import Target


@click.command()
@options.target
def save(target: "Target") -> None:
    """Copy running to startup, so that it survives a reboot.

    \b
    Example:
      sudo psid save
    """
    from psid_agent import remote

    with remote.connect(target) as session:
        session.copy_config("running", "startup")
    click.echo("Saved to startup.")


@click.command()
@click.option("--psid", metavar="ID", help="Only this PSID's counters.")
@click.option("--policy", metavar="NAME", help="Only this policy's counters.")
@options.target
def clear(target: "Target", psid: str | None, policy: str | None) -> None:
    """Set counters to zero.

    \b
    Example:
      sudo psid clear --policy gold
    """
    if psid is not None and policy is not None:
        raise click.UsageError("give --psid or --policy, not both")
    _call(target, "clear-counters", psid=psid, policy=policy)
    click.echo("Cleared.")


@click.command()
@click.option("--locator", metavar="NAME", help="An SRv6 PSID under this locator.")
@click.option(
    "--pool", type=click.Choice(["srlb", "srgb", "dynamic"]), help="A label of this pool."
)
@click.option("--description", metavar="TEXT", help="What the path is for.")
@options.target
def allocate(
    target: "Target", locator: str | None, pool: str | None, description: str | None
) -> None:
    """Add a free PSID to running, and print it.

    \b
    Example:
      sudo psid allocate --locator main --description "gold, from pe1"
    """
    if (locator is None) == (pool is None):
        raise click.UsageError("give either --locator or --pool")
    click.echo(_call(target, "allocate-psid", locator=locator, pool=pool, description=description))


@click.command()
@click.argument("group")
@click.option("--force", metavar="PSID", help="Forward this member, whatever happens.")
@click.option("--lockout", is_flag=True, help="Forward the primary, whatever happens.")
@click.option("--clear", "release", is_flag=True, help="Let the group choose again.")
@options.target
def switch(target: "Target", group: str, force: str | None, lockout: bool, release: bool) -> None:
    """Tell a protection group which member to forward.

    \b
    Example:
      sudo psid switch gold --force 2001:db8:c:f002::
    """
    if (force is not None) + lockout + release != 1:
        raise click.UsageError("give one of --force, --lockout and --clear")
    command = {"lockout": ""} if lockout else {"clear": ""} if release else {"force": force}
    _call(target, "switch-protection", group=group, **command)
    click.echo("Done.")


def _call(target: "Target", rpc: str, **leaves: str | None) -> str | None:
    """Returns the PSID in the reply, if there is one."""
    from lxml import etree

    from psid_agent import remote

    request = etree.Element(f"{{{NAMESPACE}}}{rpc}", nsmap={None: NAMESPACE})
    for name, text in leaves.items():
        if text is not None:
            try:
                etree.SubElement(request, f"{{{NAMESPACE}}}{name}").text = text
            except ValueError:
                raise click.UsageError(f"the {name} cannot hold a control character") from None
    with remote.connect(target) as session:
        reply = session.dispatch(request).xml
    return etree.fromstring(reply.encode()).findtext(f"{{{NAMESPACE}}}psid")
