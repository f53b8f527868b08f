"""Options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from psid_agent.instance import DEFAULT_STATE_DIR
from psid_agent.model import limits
from psid_agent.settings import HostPort

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

state_dir = click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    default=DEFAULT_STATE_DIR,
    envvar="PSID_STATE_DIR",
    show_default=True,
    metavar="DIR",
    help="The agent's state directory.",
)
netns = click.option("--netns", metavar="NAME", help="The network namespace of the dataplane.")
max_psids = click.option(
    "--max-psids",
    type=click.IntRange(1, 2**24),
    default=limits.DEFAULT_PSIDS,
    show_default=True,
    metavar="N",
    help="The size of the PSID table.",
)


class Listener(click.ParamType):  # type: ignore[type-arg]  # generic only in recent releases
    """HOST:PORT, or a word that stands for None."""

    def __init__(self, none: str | None = None, default_port: int | None = None) -> None:
        self.name = f"HOST:PORT|{none}" if none else "HOST[:PORT]"
        self._none = none
        self._default_port = default_port

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return self.name

    def convert(self, value: Any, param: Any, ctx: Any) -> HostPort | None:
        try:
            return None if value == self._none else HostPort.parse(value, self._default_port)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def login(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options for SSH, which the command gets as `login`: keywords for a remote.Target."""

    @click.option("--user", default="admin", show_default=True, help="The user to log in as.")
    @click.option("--identity", type=FILE, help="A private key, in place of the usual ones.")
    @click.option(
        "--known-hosts",
        type=click.Path(dir_okay=False, path_type=Path),
        default="~/.ssh/known_hosts",
        show_default=True,
        help="The host keys to trust.",
    )
    @functools.wraps(command)
    def wrapper(user: str, identity: Path | None, known_hosts: Path, **rest: Any) -> None:
        command(login={"user": user, "identity": identity, "known_hosts": known_hosts}, **rest)

    return wrapper


def _one_host(_: Any, __: Any, hosts: tuple[HostPort, ...]) -> HostPort | None:
    if len(set(hosts)) > 1:
        raise click.BadParameter("this command talks to one agent; `psid net` works on many")
    return hosts[0] if hosts else None


def target(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that choose an agent, which the command gets as `target`."""

    @state_dir
    @click.option(
        "--host",
        type=Listener(default_port=830),
        multiple=True,
        callback=_one_host,
        help="A remote agent, over SSH.",
    )
    @login
    @functools.wraps(command)
    def wrapper(state_dir: Path, host: HostPort | None, login: dict[str, Any], **rest: Any) -> None:
        from psid_agent.remote import Target

        command(target=Target(host, state_dir, **login), **rest)

    return wrapper
