"""The read server: the process whose workers evaluate clients' filters.

It fetches data from sysrepo by paths that the agent wrote, and forks a worker to do the rest. It has
one thread, so its workers may use libyang, and they hold no lock of sysrepo's when they die.
"""

import asyncio
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from psid_agent import linux, workers
from psid_agent.datastore import nacm
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.selection import Loaded
from psid_agent.datastore.session import Datastore
from psid_agent.errors import PsidError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_IDLE_SECONDS = 30


class Order(NamedTuple):
    """What to fetch before the fork, and for whom."""

    user: str
    size: int = 0
    paths: Sequence[tuple[Datastore, str]] = ()


class ReadServer:
    """The agent's end. The process runs only while there are reads, since it holds a copy of running."""

    def __init__(self) -> None:
        self._control: socket.socket | None = None
        self._reapers: list[threading.Thread] = []
        self._idle: asyncio.TimerHandle | None = None

    async def ask(
        self,
        order: Order,
        job: Callable[Concatenate[Loaded, _Arguments], _Result],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> _Result:
        """Run a function of `selection` in a worker. Cancelling this ends the worker."""
        loop = asyncio.get_running_loop()
        if self._idle:
            self._idle.cancel()
        self._idle = loop.call_later(_IDLE_SECONDS, self._dismiss)
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                await self._hand_over(theirs)
            ours.setblocking(False)
            with suppress(ConnectionError):  # it has refused already
                for part in (order, (job, arguments)):
                    await loop.sock_sendall(ours, pickle.dumps(part))
            result: _Result = await workers.outcome(ours)
            return result

    def close(self) -> None:
        self._dismiss()
        for reaper in self._reapers:
            reaper.join()

    async def _hand_over(self, channel: socket.socket) -> None:
        while True:
            self._control = self._control or self._start()
            try:
                socket.send_fds(self._control, [b"."], [channel.fileno()])
            except BlockingIOError:
                await asyncio.sleep(0.05)
            except ConnectionError:  # it has died
                self._dismiss()
                await asyncio.sleep(0.05)
            else:
                return

    def _start(self) -> socket.socket:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]
            process = subprocess.Popen(command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL)
        reaper = threading.Thread(target=process.wait, daemon=True)
        reaper.start()
        self._reapers = [*filter(threading.Thread.is_alive, self._reapers), reaper]
        ours.setblocking(False)
        return ours

    def _dismiss(self) -> None:
        """It serves what it has been handed, and then ends."""
        if self._control:
            self._control.close()
        self._control = None


class _Server:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._rules: bytes | None = None

    def serve(self, channel: socket.socket) -> None:
        with channel.makefile("rb") as stream, ExitStack() as held:
            order: Order = pickle.load(stream)
            fetcher = held.enter_context(self._connection.session())
            if (rules := fetcher.get(Datastore.RUNNING, f"/{nacm.ROOT}")) != self._rules:
                self._rules = None
                self._connection.load_access_rules()
                self._rules = rules
            loaded = Loaded(
                held.enter_context(self._connection.session(order.user)),
                held.enter_context(fetcher.context()),
                [held.enter_context(fetcher.selected(*each)) for each in order.paths],
            )

            def work() -> Any:
                job, arguments = pickle.load(stream)
                return job(loaded, *arguments)

            workers.start(work, order.size, channel)
        if order.size > workers.SMALL_BYTES:
            linux.release_memory()  # the worker has the only copy that is still needed


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):  # it ends with the agent
        signal.signal(number, signal.SIG_IGN)
    control = socket.socket(fileno=sys.stdin.fileno())
    with closing(Connection(cache_running=True)) as connection:
        server = _Server(connection)
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            with socket.socket(fileno=descriptors[0]) as channel:
                try:
                    server.serve(channel)
                except PsidError as error:
                    workers.refuse(channel, error)
                except (ConnectionError, EOFError, pickle.UnpicklingError):
                    pass  # its client has gone
