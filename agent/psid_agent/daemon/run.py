"""`psid run`: puts the parts together, and takes them apart again on SIGTERM."""

import asyncio
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial

from psid_agent import linux
from psid_agent.daemon import frr, systemd
from psid_agent.daemon.commits import Commits
from psid_agent.daemon.learning import Learning
from psid_agent.daemon.notifications import Notifications
from psid_agent.daemon.oam.responder import Responder
from psid_agent.daemon.oam.rpcs import EchoRpcs
from psid_agent.daemon.rpcs import Rpcs
from psid_agent.daemon.settings import Settings
from psid_agent.daemon.stamp.sender import Sender
from psid_agent.daemon.state.drops import RecentDrops
from psid_agent.daemon.state.sections import Sections
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.worker import Worker
from psid_agent.datastore import access, damage, first_config, modules
from psid_agent.datastore.connection import Connection, use_private_sysrepo
from psid_agent.datastore.reads import Reads
from psid_agent.datastore.session import Datastore
from psid_agent.datastore.subscription import Subscription
from psid_agent.errors import PsidError
from psid_agent.model import ROOT
from psid_agent.netconf import confirmed, monitoring, ssh
from psid_agent.netconf.endpoint import Endpoint
from psid_agent.settings import HostPort

log = logging.getLogger(__name__)

_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT


@dataclass(frozen=True)
class _Core:
    connection: Connection
    commits: Commits
    reads: Reads


class _StopRequest:
    """Remembers a signal that comes during the start, which must not end halfway."""

    def __init__(self) -> None:
        self._asked = asyncio.Event()
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: self._asked.set())

    async def wait(self) -> None:
        for number in _STOP_SIGNALS:  # unlike those above, these handlers wake the loop
            asyncio.get_running_loop().add_signal_handler(number, self._asked.set)
        await self._asked.wait()


def run(settings: Settings) -> None:
    os.umask(0o077)
    # A large commit or read makes 100,000s of objects, and each collection walks the whole table.
    gc.set_threshold(200_000, 10, 10)
    sys.setswitchinterval(0.001)  # failover waits this long for each turn at the interpreter
    if settings.netns is not None:
        linux.netns_path(settings.netns)
    for keys in settings.users.values():
        ssh.authorized_keys(keys)
    if "root" in settings.users:
        log.warning("the user root is sysrepo's recovery user, whom NACM does not restrict")
    stop = _StopRequest()
    with settings.instance.claimed(), settings.instance.opened(), ExitStack() as stack:
        with damage.reported(settings.instance):
            core = stack.enter_context(_core(settings))
        asyncio.run(_serve(settings, core, stop))
    log.info("stopped; the dataplane goes on forwarding")


@contextmanager
def _core(settings: Settings) -> Iterator[_Core]:
    """The datastore and the dataplane, in step with each other."""
    instance = settings.instance
    if not settings.system_sysrepo:
        use_private_sysrepo(instance)
    with ExitStack() as stack:
        connection = stack.enter_context(closing(Connection()))
        _prepare_datastore(connection, settings)
        stack.enter_context(connection.access_control())

        instance.record_netns(settings.netns)
        notifications = stack.enter_context(closing(Notifications(connection)))
        sender = stack.enter_context(closing(Sender(instance.keys)))
        drops = RecentDrops()
        create = partial(Node, instance.name, settings.max_psids)
        worker = Worker(settings.netns, create, (sender.follow, notifications.look, drops.look))
        stack.enter_context(closing(worker))
        frr_dir = settings.frr_dir or frr.SOCKETS / (settings.netns or "")
        learning = stack.enter_context(closing(Learning(frr_dir, worker)))
        commits = Commits(
            connection, worker, sender, learning, settings.max_psids, not settings.system_sysrepo
        )
        stack.enter_context(closing(commits))
        state = Sections(
            worker.node,
            sender,
            drops,
            lambda: commits.running,
            lambda: commits.error,
            lambda: learning.colors.error,
        )

        # A thread each, so that a long commit holds up neither reads nor RPCs.
        changes, reads, calls = (stack.enter_context(Subscription(connection)) for _ in range(3))
        changes.on_change(Datastore.RUNNING, commits.follow_running, from_the_start=True)
        changes.on_change(Datastore.STARTUP, commits.guard_startup)
        if not settings.system_sysrepo:
            changes.on_change(Datastore.RUNNING, access.prevent_lockout, "ietf-netconf-acm")
        for path, section in state.by_path.items():
            reads.on_read(f"/{ROOT}/{path}", section)
        Rpcs(connection, commits, worker).serve(calls)
        echoes = stack.enter_context(Subscription(connection))  # these wait for the network
        EchoRpcs(instance.name, settings.netns, worker.node).serve(echoes)
        stack.enter_context(closing(Responder(settings.netns, worker.node)))
        yield _Core(connection, commits, stack.enter_context(closing(Reads(connection, state))))


def _prepare_datastore(connection: Connection, settings: Settings) -> None:
    modules.install(connection, serves_netconf=settings.netconf is not None)
    with connection.session() as session:
        confirmed.roll_back(session, settings.instance.unconfirmed)
        if not settings.system_sysrepo:
            access.provide_rules(session, settings.users, is_external=settings.netconf is None)
        if settings.config:
            first_config.store(session, settings.config, settings.max_psids)


async def _serve(settings: Settings, core: _Core, stop: _StopRequest) -> None:
    async with AsyncExitStack() as stack:
        netconf = await _start_netconf(stack, settings, core)
        gnmi = await _start_gnmi(stack, settings, core)
        listeners = f"netconf={netconf} gnmi={gnmi}"
        if settings.metrics:
            listeners += f" metrics={await _start_metrics(stack, settings.metrics, core)}"
        print(f"ready {listeners}", flush=True)
        systemd.notify("READY=1", f"STATUS={listeners}")
        await stop.wait()
        systemd.notify("STOPPING=1")


async def _start_gnmi(stack: AsyncExitStack, settings: Settings, core: _Core) -> HostPort | str:
    if settings.gnmi is None:
        return "off"
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"  # workers never use it, and need not wait for it
    from psid_agent.gnmi import certificates, server, source  # 20 MB, if it is wanted

    identity = None
    if settings.gnmi_insecure:
        log.warning("gNMI is in plain text, and anyone who reaches %s can read", settings.gnmi)
    else:
        names = [settings.gnmi.host, *settings.gnmi_names]
        identity = certificates.server_identity(settings.instance.tls, names)
    data = source.Source(core.reads, lambda: core.commits.running)
    try:
        return await stack.enter_async_context(server.serving(settings.gnmi, identity, data))
    except PsidError as error:
        if settings.gnmi_required:
            raise
        log.warning("%s; going on without it, see --gnmi", error)
        return "off"


async def _start_metrics(stack: AsyncExitStack, address: HostPort, core: _Core) -> HostPort:
    from psid_agent.gnmi.source import Content, Source
    from psid_agent.metrics import server

    data = Source(core.reads, lambda: core.commits.running)
    serving = server.serving(
        address, lambda chains, encode: data.read(server.USER, chains, Content.ALL, encode)
    )
    return await stack.enter_async_context(serving)


async def _start_netconf(stack: AsyncExitStack, settings: Settings, core: _Core) -> HostPort | str:
    instance = settings.instance
    endpoint = Endpoint(core.connection, instance.unconfirmed, core.commits, core.reads)
    stack.push_async_callback(endpoint.close)
    local = await asyncio.start_unix_server(endpoint.serve_local, instance.socket)
    stack.callback(local.close)
    if settings.netconf is None:
        return "external"

    reads = stack.enter_context(Subscription(core.connection))
    reads.on_read(monitoring.STATE_PATH, lambda _: monitoring.state(endpoint))
    key = ssh.host_key(instance.host_key)
    try:
        server = await ssh.listen(*settings.netconf, key, settings.users, endpoint.serve)
    except OSError as error:
        raise PsidError(f"cannot listen on {settings.netconf}: {error.strerror}") from None
    stack.callback(server.close)
    if not settings.users:
        log.warning("nobody can log in over SSH; add --user NAME=AUTHORIZED_KEYS")
    return settings.netconf._replace(port=server.get_port())
