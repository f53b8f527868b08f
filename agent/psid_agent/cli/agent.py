"""The commands that start, support and remove an agent."""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from psid_agent import linux
from psid_agent.cli import options
from psid_agent.daemon.settings import Settings
from psid_agent.errors import PsidError
from psid_agent.instance import Instance
from psid_agent.runtime import host


def need_runtime() -> None:
    """Return where sysrepo is at hand; otherwise start this command again inside the runtime."""
    host.require_root()
    host.require_kernel()
    if not host.has_sysrepo():
        from psid_agent.runtime import build, recipe

        build.provide(recipe.AGENT).execute(["psid", *sys.argv[1:]])


def _users(_: Any, __: Any, values: tuple[str, ...]) -> dict[str, Path]:
    users = {}
    for value in values:
        name, _, keys = value.partition("=")
        if not name or not keys:
            raise click.BadParameter(f"{value!r} is not NAME=AUTHORIZED_KEYS")
        if name in users:
            raise click.BadParameter(f"{name!r} is given twice; put all its keys in one file")
        users[name] = Path(keys).expanduser()
    return users


@click.command()
@options.state_dir
@options.netns
@click.option("--config", type=options.FILE, help="The configuration to use if none is stored.")
@click.option(
    "--netconf",
    type=options.Listener("external"),
    default="127.0.0.1:830",
    show_default=True,
    help="Where to serve NETCONF; 'external' leaves that to netopeer2-server.",
)
@click.option(
    "--user",
    "users",
    multiple=True,
    callback=_users,
    metavar="NAME=AUTHORIZED_KEYS",
    help="A user and the file of its public keys. 'admin' may write. Repeatable.",
)
@click.option(
    "--gnmi",
    type=options.Listener("off"),
    default="127.0.0.1:9339",
    show_default=True,
    help="Where to serve gNMI. Clients need a certificate: see `psid certificate`.",
)
@click.option("--gnmi-insecure", is_flag=True, help="Serve gNMI in plain text, to anyone.")
@click.option(
    "--gnmi-name",
    "gnmi_names",
    multiple=True,
    metavar="HOST",
    help="Another name or address for the server's certificate. Repeatable.",
)
@click.option(
    "--metrics",
    type=options.Listener("off"),
    default="off",
    show_default=True,
    help="Where to serve Prometheus metrics, to anyone.",
)
@click.option("--system-sysrepo", is_flag=True, help="Use the system's sysrepo, not a private one.")
@click.option(
    "--frr-dir",
    type=click.Path(file_okay=False, path_type=Path, resolve_path=True),
    metavar="DIR",
    help="Where FRR has bgpd.vty, for the colors of learned routes.  "
    "[default: /run/frr, or with --netns /run/frr/NAME]",
)
@options.max_psids
@click.option("--verbose", is_flag=True, help="Log in more detail.")
def run(state_dir: Path, verbose: bool, **settings: Any) -> None:
    """Run the agent. It prints a line that starts with 'ready' once it serves.

    \b
    Example:
      sudo psid run --config egress.xml --user admin=/root/.ssh/authorized_keys
    """
    if settings["system_sysrepo"] and not host.has_sysrepo():
        raise PsidError(
            "--system-sysrepo needs Python bindings built for that sysrepo: "
            "install this package with its 'agent' extra"
        )
    need_runtime()
    from psid_agent.daemon import logs
    from psid_agent.daemon import run as daemon

    logs.configure(verbose)
    asked = click.get_current_context().get_parameter_source("gnmi") != ParameterSource.DEFAULT
    daemon.run(Settings(Instance(state_dir), gnmi_required=asked, **settings))


@click.command()
@click.argument("user")
@options.state_dir
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    metavar="DIR",
    help="Where to write the files.  [default: here]",
)
@click.option("--days", type=click.IntRange(1, 7300), default=365, show_default=True, metavar="N")
def certificate(user: str, state_dir: Path, out: Path, days: int) -> None:
    """Issue a gNMI client certificate for USER.

    \b
    Example:
      sudo psid certificate collector --out /etc/gnmic/tls
    """
    from psid_agent.gnmi import certificates

    instance = Instance(state_dir)
    instance.prepare()
    for path in certificates.issue_client(instance.tls, user, days, out):
        click.echo(path)


@click.command()
def setup() -> None:
    """Provide the runtime and compile the dataplane.

    `run` and `demo` do this when they need to.

    \b
    Example:
      sudo psid setup
    """
    if not host.has_sysrepo():
        need_runtime()
    from psid_agent.dataplane.ebpf import compiler

    for hook in compiler.HOOKS:
        compiler.object_file(hook)
    click.echo("The runtime is ready.")


@click.command("exec", context_settings={"allow_interspersed_args": False})
@options.state_dir
@click.argument("command", nargs=-1, required=True)
def execute(state_dir: Path, command: tuple[str, ...]) -> None:
    """Run COMMAND in the runtime, against this agent's sysrepo.

    \b
    Example:
      sudo psid exec -- sysrepocfg --export --module path-segment
    """
    need_runtime()
    from psid_agent.runtime import entry

    instance = Instance(state_dir)
    if instance.repository.is_dir():
        instance.shared_memory.mkdir(mode=0o700, parents=True, exist_ok=True)
    elif Path(command[0]).name.startswith(("sysrepo", "netopeer2-server")):
        raise PsidError(f"{state_dir} holds no datastore; start `psid run` on it first")
    os.environ.update(instance.sysrepo_environment)
    entry.execute(command)


@click.command()
@options.state_dir
@options.netns
def cleanup(state_dir: Path, netns: str | None) -> None:
    """Remove a stopped agent's programs, counters and routes.

    Stopping the agent does not: the node goes on forwarding. The stored configuration stays.

    \b
    Example:
      sudo psid cleanup --state-dir /var/lib/psid-agent
    """
    need_runtime()
    from psid_agent.dataplane import node

    instance = Instance(state_dir)
    if netns is not None and netns != instance.netns:
        linux.netns_path(netns)
    with instance.claimed():
        node.remove(instance.name, netns or instance.netns)
        if not instance.repository.exists():
            shutil.rmtree(instance.run_dir)
