"""Workers: forked processes that each serve one client's read.

A worker sees its parent's memory as it was at the fork, and shares no interpreter lock with it. Its
crash or its cost therefore harms only its own request. Only the forking thread lives on in it, so a
worker of the agent must call nothing that another thread may have locked: no sysrepo and no libyang.
"""

import asyncio
import gc
import os
import pickle
import resource
import select
import signal
import socket
import stat
import threading
import time
import traceback
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from psid_agent import linux
from psid_agent.errors import PsidError

_Result = TypeVar("_Result")

CPU_SECONDS = 30
MEMORY_BYTES = 512 << 20  # beyond twice the size of the data
PER_USER = 8
SMALL_BYTES = 1 << 20
BUDGET_BYTES = 400 << 20  # for the data of all large reads that are under way

_FULL_PRIORITY_MS = 50
_BLOCK = 1 << 20


class Exhausted(PsidError):
    """A worker ended without an answer."""


class Budget:
    """Decides when a read may start. No user can take more than half, and small reads need none."""

    def __init__(self) -> None:
        self._slots: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(PER_USER))
        self._queues: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._taken: Counter[str] = Counter()
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def share(self, user: str, size: int) -> AsyncIterator[None]:
        half = BUDGET_BYTES // 2
        size = min(size, half) if size > SMALL_BYTES else 0
        if size:
            async with self._queues[user]:
                while self._taken[user] + size > half or self._taken.total() + size > BUDGET_BYTES:
                    self._freed.clear()
                    await self._freed.wait()
        self._taken[user] += size
        try:
            async with self._slots[user]:
                if size:  # what the last commit left would stay in the worker too
                    await asyncio.to_thread(linux.release_memory)
                yield
        finally:
            self._taken[user] -= size
            self._freed.set()


async def run(job: Callable[[], _Result], size: int) -> _Result:
    """Run `job`, which handles `size` bytes of data, in a worker. Cancelling this ends the worker."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            worker = start(job, size, theirs)
        threading.Thread(target=os.waitpid, args=(worker, 0), daemon=True).start()
        result: _Result = await outcome(ours)
        return result


def start(job: Callable[[], object], size: int, channel: socket.socket) -> int:
    """Fork a worker that answers on `channel`, and that ends as soon as the other end closes."""
    try:
        return os.fork() or _work(job, size, channel)
    except OSError as error:
        raise Exhausted(f"cannot start a process for this read: {error.strerror}") from None


async def outcome(channel: socket.socket) -> Any:
    """Return what the worker's job returned, or raise what it raised."""
    loop, started, answer = asyncio.get_running_loop(), time.monotonic(), bytearray()
    channel.setblocking(False)
    with suppress(ConnectionError):
        while block := await loop.sock_recv(channel, _BLOCK):
            answer += block
    try:
        result = pickle.loads(answer)
    except (EOFError, pickle.UnpicklingError):
        if time.monotonic() - started >= CPU_SECONDS:
            raise Exhausted(f"this read was ended at its limit of {CPU_SECONDS} s of CPU") from None
        raise Exhausted("the process that evaluated this read has crashed") from None
    if isinstance(result, Exception):
        raise result
    return result


def refuse(channel: socket.socket, error: Exception) -> None:
    """Answer in place of a worker."""
    with suppress(OSError):
        channel.sendall(pickle.dumps(error))


def _work(job: Callable[[], object], size: int, channel: socket.socket) -> NoReturn:
    try:
        _confine(size, channel)
        channel.sendall(pickle.dumps(job()))
    except PsidError as error:
        refuse(channel, error)
    except MemoryError:
        refuse(channel, Exhausted(f"this read needs more than {MEMORY_BYTES >> 20} MiB of memory"))
    except (ConnectionError, EOFError, pickle.UnpicklingError):
        pass  # its client has gone
    except Exception:
        refuse(channel, RuntimeError(traceback.format_exc()))
    finally:
        os._exit(0)


def _confine(size: int, channel: socket.socket) -> None:
    gc.disable()  # a collection would copy every page of the parent's heap
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    # The parent's connections and locks must end when it closes them. BPF maps have no file type.
    for descriptor in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
        with suppress(OSError):
            is_map = not stat.S_IFMT(os.fstat(descriptor).st_mode)
            if descriptor > 2 and descriptor != channel.fileno() and not is_map:
                os.close(descriptor)
    threading.Thread(target=_watch, args=(channel,), daemon=True).start()
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    for kind, limit in (
        (resource.RLIMIT_AS, mapped + 2 * size + MEMORY_BYTES),
        (resource.RLIMIT_CPU, CPU_SECONDS),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError):  # the agent's own limit is lower
            resource.setrlimit(kind, (limit, limit))


def _watch(channel: socket.socket) -> NoReturn:
    """A read that is not quick gives way to everything else, and none outlives its client."""
    hangup = select.poll()
    hangup.register(channel, select.POLLHUP)
    if not hangup.poll(_FULL_PRIORITY_MS):
        os.setpriority(os.PRIO_PROCESS, os.getpid(), 19)
        hangup.poll()
    os._exit(0)
