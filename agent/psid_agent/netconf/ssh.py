"""NETCONF over SSH (RFC 6242): public keys bound to user names, and no other way in."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

import asyncssh

from psid_agent.errors import PsidError
from psid_agent.instance import write_private
from psid_agent.netconf import limits
from psid_agent.netconf.transport import Transport

log = logging.getLogger(__name__)

Serve = Callable[[Transport], Awaitable[None]]


def host_key(path: Path) -> asyncssh.SSHKey:
    """The key at `path`, made now if this is the first start."""
    if not path.exists():
        write_private(path, asyncssh.generate_private_key("ssh-ed25519").export_private_key())
    try:
        key = asyncssh.read_private_key(path)
    except (OSError, ValueError) as error:
        raise PsidError(f"cannot read the host key {path}: {error}") from None
    if not (public := path.with_suffix(".pub")).exists():
        key.write_public_key(public)
    return key


def authorized_keys(path: Path) -> asyncssh.SSHAuthorizedKeys:
    try:
        return asyncssh.read_authorized_keys(str(path))
    except (OSError, ValueError) as error:
        raise PsidError(f"cannot read authorized keys from {path}: {error}") from None


async def listen(
    host: str, port: int, key: asyncssh.SSHKey, users: Mapping[str, Path], serve: Serve
) -> asyncssh.SSHAcceptor:
    waiting: set[_Login] = set()

    async def run(process: asyncssh.SSHServerProcess[bytes]) -> None:
        if process.subsystem != "netconf":
            process.stderr.write(b"This port serves the netconf subsystem only.\r\n")
            process.exit(1)
            return
        user, peer = process.get_extra_info("username"), process.get_extra_info("peername")
        await serve(Transport(process.stdin, process.stdout, process.channel.abort, user, peer[0]))
        process.exit(0)

    return await asyncssh.listen(
        host,
        port,
        server_factory=lambda: _Login(users, waiting),
        server_host_keys=[key],
        process_factory=run,
        encoding=None,
        config=None,
        allow_pty=False,
        agent_forwarding=False,
        gss_host=None,
        compression_algs=None,
        login_timeout=limits.LOGIN_SECONDS,
        keepalive_interval=30,  # so that the locks of a client that vanished are released
        reuse_address=True,
    )


class _Login(asyncssh.SSHServer):
    def __init__(self, users: Mapping[str, Path], waiting: "set[_Login]") -> None:
        self._users = users
        self._waiting = waiting

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn
        self._waiting.add(self)
        if len(self._waiting) > limits.LOGINS:
            log.warning("refused a connection: %d others are logging in", limits.LOGINS)
            asyncio.get_running_loop().call_soon(conn.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._waiting.discard(self)

    def begin_auth(self, username: str) -> bool:
        """Keys are read at each login, so that a revoked one stops working without a restart."""
        keys = asyncssh.SSHAuthorizedKeys()  # a client may change names between two attempts
        try:
            if username in self._users:
                keys = authorized_keys(self._users[username])
        except PsidError as error:
            log.error("%s", error)
        self._connection.set_authorized_keys(keys)
        return True

    def public_key_auth_supported(self) -> bool:
        return True

    def auth_completed(self) -> None:
        self._waiting.discard(self)
