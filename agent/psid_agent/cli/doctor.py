"""`psid doctor`."""

import sys
from pathlib import Path

import click

from psid_agent.cli import options
from psid_agent.cli.agent import need_runtime
from psid_agent.errors import printable
from psid_agent.instance import Instance

_ROUTING = "<dataplane/><policy><name/><prefix/></policy><tenant><name/><table/></tenant>"


@click.command()
@click.argument("interfaces", nargs=-1)
@click.option("--fix", "fixes", is_flag=True, help="Run the fixes that are commands.")
@options.state_dir
@options.netns
def doctor(interfaces: tuple[str, ...], fixes: bool, state_dir: Path, netns: str | None) -> None:
    """Check the kernel, interfaces, offloads, tables and firewall, and name each fix.

    It looks at INTERFACES, or else those of the running agent, or else all that are up. Without
    --fix it changes nothing. It exits with 1 if a problem remains.

    \b
    Example:
      sudo psid doctor eth1 eth2
    """
    need_runtime()
    from psid_agent import remote
    from psid_agent.client import doctor
    from psid_agent.model import ROOT, reader

    instance, dataplane, running = Instance(state_dir), {}, {}
    if instance.agent_pid() and netns in (None, instance.netns):
        netns = instance.netns
        with remote.connect(remote.Target(state_dir=state_dir)) as session:
            dataplane = remote.read(session, "<dataplane/>").get("dataplane", {})
            running = remote.read(session, _ROUTING, "running")
    attached = {entry["name"]: entry.get("attachment") for entry in dataplane.get("interface", [])}
    names = interfaces or list(attached) or doctor.ethernet_interfaces(netns)
    configured = running.get("dataplane", {})
    entries = [*({"name": name} for name in names), *configured.get("interface", [])]
    config = reader.read({ROOT: running | {"dataplane": configured | {"interface": entries}}})
    symptoms = doctor.examine(netns, config, {name: attached.get(name) for name in names})
    symptoms += doctor.conflicts(dataplane.get("reconciliation", {}).get("object", []))
    for subject, problem, fix in symptoms:
        click.echo(f"{printable(subject)}: {printable(problem)}\n  fix: {printable(fix)}")
    if not symptoms:
        click.echo(
            printable(f"No problem with the kernel or with {', '.join(names) or 'the node'}.")
        )
    if fixes:
        for fix in dict.fromkeys(each.fix for each in symptoms if doctor.is_command(each.fix)):
            doctor.carry_out(fix)
            click.echo(f"Done: {printable(fix)}")
        symptoms = [each for each in symptoms if not doctor.is_command(each.fix)]
    sys.exit(bool(symptoms))
