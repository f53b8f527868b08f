"""A NETCONF session to an agent, over its local socket or over SSH."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from socket import SHUT_RDWR
from typing import Any

import ncclient.transport.session
import paramiko
from lxml import etree
from ncclient import NCClientError, manager
from ncclient.operations import RPCError
from ncclient.transport import AuthenticationError, SSHUnknownHostError, UnixSocketSession

from psid_agent.errors import PsidError
from psid_agent.instance import DEFAULT_STATE_DIR, Instance
from psid_agent.model import NAMESPACE
from psid_agent.model.reader import Json
from psid_agent.settings import HostPort
from psid_agent.validate import schema

_TIMEOUT_SECONDS = 180

# ncclient sends a request only when it next wakes, and by default it sleeps for 100 ms.
ncclient.transport.session.TICK = 0.005

for library in ("ncclient", "paramiko"):  # what they would log, they also raise
    logging.getLogger(library).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Target:
    """Which agent to talk to: the one at `address`, or else the local one of `state_dir`."""

    address: HostPort | None = None
    state_dir: Path = DEFAULT_STATE_DIR
    user: str = "admin"
    identity: Path | None = None
    known_hosts: Path = Path("~/.ssh/known_hosts")

    def __str__(self) -> str:
        return str(self.address or self.state_dir)


@contextmanager
def connect(target: Target) -> Iterator[Any]:
    """An ncclient manager. Its errors leave the block as PsidError."""
    session = _over_ssh(target, target.address) if target.address else _over_socket(target)
    session.timeout = _TIMEOUT_SECONDS
    session.huge_tree = True
    try:
        yield session
    except RPCError as error:
        raise PsidError("\n".join(map(describe, error.errlist or [error]))) from None
    except NCClientError as error:
        raise PsidError(f"the session with {target} failed: {error}") from None
    finally:
        with suppress(NCClientError):
            session.close_session()


def read(session: Any, select: str = "", source: str | None = None) -> Json:
    """The top container's members, from `source` or else with state. `select` is a subtree filter."""
    return schema.to_json(read_xml(session, select, source))


def read_xml(session: Any, select: str = "", source: str | None = None) -> str:
    subtree = "subtree", f'<path-segment xmlns="{NAMESPACE}">{select}</path-segment>'
    reply = session.get_config(source, subtree) if source else session.get(subtree)
    top = reply.data_ele.find(f"{{{NAMESPACE}}}path-segment")
    if top is None:
        return f'<path-segment xmlns="{NAMESPACE}"/>'
    return str(etree.tostring(top, encoding="unicode", with_tail=False))


def as_edit(xml: str) -> str:
    """The `config` parameter of an edit-config."""
    return f'<config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">{xml}</config>'


class _LocalSession(UnixSocketSession):  # type: ignore[misc]
    def close(self) -> None:
        """ncclient's own closes the socket under the session's thread, which then polls for ever."""
        self._closing.set()
        with suppress(OSError):
            self._socket.shutdown(SHUT_RDWR)
        if self.is_alive() and self is not threading.current_thread():
            self.join()
        super().close()


def _over_socket(target: Target) -> Any:
    socket = Instance(target.state_dir).socket
    try:
        socket.stat()
        device = manager.make_device_handler(None)
        transport = _LocalSession(device)
        transport.connect(str(socket))
        return manager.Manager(transport, device)
    except PermissionError:
        raise PsidError("only root may use the local agent; use sudo, or --host") from None
    except (OSError, NCClientError):
        raise PsidError(
            f"no agent is running on {target.state_dir}; see --state-dir and --host"
        ) from None


def _over_ssh(target: Target, address: HostPort) -> Any:
    name = address.host if address.port == 22 else f"[{address.host}]:{address.port}"
    known_hosts = target.known_hosts.expanduser()
    known = paramiko.HostKeys(str(known_hosts) if known_hosts.exists() else None).lookup(name) or {}
    if not known:
        raise PsidError(
            f"{known_hosts} has no host key for {name}; check the one that "
            f"`ssh-keyscan -p {address.port} {address.host}` prints, and add it"
        )
    key = known.get("ssh-ed25519") or next(iter(known.values()))
    try:
        return manager.connect_ssh(
            host=address.host,
            port=address.port,
            username=target.user,
            key_filename=str(target.identity) if target.identity else None,
            look_for_keys=not target.identity,
            allow_agent=not target.identity,
            hostkey_b64=key.get_base64(),
            timeout=20,
        )
    except SSHUnknownHostError:
        raise PsidError(f"the host key of {name} is not the one in {known_hosts}") from None
    except AuthenticationError:
        raise PsidError(
            f"{address} accepts none of your keys for the user {target.user!r}"
        ) from None
    except (OSError, NCClientError, paramiko.SSHException) as error:
        raise PsidError(f"cannot connect to {address}: {error}") from None


def describe(error: Any) -> str:
    message = (error.message or error.tag).strip()
    return f"{error.path.strip()}: {message}" if error.path else message
