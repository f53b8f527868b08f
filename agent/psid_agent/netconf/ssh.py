"""NETCONF over SSH (RFC 6242): public keys bound to user names, and no other way in."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

import asyncssh

from psid_agent.errors import PsidError
from psid_agent.instance import write_private
from psid_agent.netconf import limits
from psid_agent.netconf.admission import CHANNELS_PER_USER, CONNECTIONS_PER_USER, Admission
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
    admission = Admission()
    return await asyncssh.listen(
        host,
        port,
        server_factory=lambda: _Connection(users, admission, serve),
        server_host_keys=[key],
        encoding=None,
        config=None,
        line_editor=False,  # a terminal is granted, as some clients insist, and changes no byte
        agent_forwarding=False,
        gss_host=None,
        compression_algs=None,
        login_timeout=limits.LOGIN_SECONDS,
        keepalive_interval=30,  # so that the locks of a client that vanished are released
        reuse_address=True,
    )


class _Connection(asyncssh.SSHServer):
    def __init__(self, users: Mapping[str, Path], admission: Admission, serve: Serve) -> None:
        self._users = users
        self._admission = admission
        self._serve = serve
        self.channels = 0

    def drop(self) -> None:
        asyncio.get_running_loop().call_soon(self._connection.abort)

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn
        if peer := conn.get_extra_info("peername"):
            _read_only_while_writable(conn)
            self._admission.arrive(self, peer[0])
        else:  # it was reset before it was accepted
            self.drop()

    def connection_lost(self, exc: Exception | None) -> None:
        self._admission.leave(self)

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
        user = self._connection.get_extra_info("username")
        if not self._admission.log_in(self, user):
            reason = f"the limit of {CONNECTIONS_PER_USER} connections for one user is reached"
            log.warning("refused a connection of %r: %s", user, reason)
            self._connection.disconnect(asyncssh.DISC_TOO_MANY_CONNECTIONS, reason)
            self.drop()  # or it would linger for as long as the peer does not read

    def session_requested(self) -> "tuple[asyncssh.SSHServerChannel[bytes], _Session]":
        if not self._admission.may_open_channel(self):
            reason = f"the limit of {CHANNELS_PER_USER} channels for one user is reached"
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, reason)
        channel = self._connection.create_server_channel(encoding=None)
        _refuse_environment(channel)
        self.channels += 1
        return channel, _Session(self._serve, self._channel_closed)

    def _channel_closed(self) -> None:
        self.channels -= 1


class _Session(asyncssh.SSHServerProcess[bytes]):
    """One channel. asyncssh would queue each terminal event, and raise it in the next read."""

    def __init__(self, serve: Serve, on_close: Callable[[], None]) -> None:
        super().__init__(lambda _: self._run(serve), None, 0, False)
        self._on_close = on_close

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_close()
        super().connection_lost(exc)

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        """NETCONF has no lines to wrap."""

    def break_received(self, msec: int) -> bool:
        self.channel.abort()
        return True

    def signal_received(self, signal: str) -> None:
        self.channel.abort()

    async def _run(self, serve: Serve) -> None:
        if self.subsystem != "netconf":
            self.stderr.write(b"This port serves the netconf subsystem only.\r\n")
            self.exit(1)
            return
        user, peer = self.get_extra_info("username"), self.get_extra_info("peername")
        await serve(Transport(self.stdin, self.stdout, self.channel.abort, user, peer[0]))
        self.exit(0)


def _read_only_while_writable(connection: Any) -> None:
    """asyncssh would buffer every answer to a peer that asks and never reads. It has no option."""
    connection.pause_writing = connection._transport.pause_reading
    connection.resume_writing = connection._transport.resume_reading


def _refuse_environment(channel: Any) -> None:
    """asyncssh would keep every variable that a client sends. It has no option."""
    channel._process_env_request = lambda _: False
