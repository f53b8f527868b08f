"""System calls that Python 3.11 lacks or makes awkward: namespaces, mounts, membarrier, poll."""

import ctypes
import os
import re
import select
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock

from psid_agent.errors import PsidError

NETNS_DIR = Path("/run/netns")

MS_BIND = 1 << 12
MS_REC = 1 << 14
MS_SLAVE = 1 << 19
MS_SHARED = 1 << 20

_CLONE_NEWNS = 0x0002_0000
_CLONE_NEWNET = 0x4000_0000
_MEMBARRIER = {"x86_64": 324, "aarch64": 283, "riscv64": 283}
_MEMBARRIER_CMD_GLOBAL = 1

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, action: str) -> None:
    if result < 0:
        raise PsidError(f"cannot {action}: {os.strerror(ctypes.get_errno())}")


def mount(source: Path | str, target: Path, kind: str = "", flags: int = 0, data: str = "") -> None:
    """Call mount(2)."""
    arguments = os.fsencode(source), bytes(target), kind.encode(), ctypes.c_ulong(flags)
    _check(_libc.mount(*arguments, data.encode()), f"mount {source} on {target}")


def mounts(process: str = "self") -> dict[Path, str]:
    """The file system type at each mount point that a process sees."""
    found = {}
    for line in Path(f"/proc/{process}/mounts").read_text(errors="surrogateescape").splitlines():
        _, point, kind, *_ = line.split(" ")
        found[Path(re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), point))] = kind
    return found


def unshare_mounts() -> None:
    """Move this process into a copy of its mount namespace."""
    _check(_libc.unshare(_CLONE_NEWNS), "create a mount namespace (it takes CAP_SYS_ADMIN)")


def netns_path(name: str) -> Path:
    """The file of a network namespace made by `ip netns add`."""
    path = NETNS_DIR / name
    if "/" in name or not path.is_file():
        raise PsidError(f"there is no network namespace {name!r}; `ip netns list` shows them")
    return path


def join_netns(name: str | None) -> None:
    """Move the calling thread into a named network namespace. None leaves it where it is."""
    if name is not None:
        with netns_path(name).open() as namespace:
            _check(_libc.setns(namespace.fileno(), _CLONE_NEWNET), f"enter namespace {name!r}")


@contextmanager
def netns(name: str | None) -> Iterator[None]:
    """Run a block in a network namespace. Sockets opened in the block stay there."""
    if name is None:
        yield
        return
    with Path("/proc/thread-self/ns/net").open() as home:
        join_netns(name)
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), _CLONE_NEWNET), "leave the network namespace")


def await_rcu_grace_period() -> None:
    """Return once every BPF program that is running now has finished."""
    number = _MEMBARRIER.get(os.uname().machine)
    if number is None or _libc.syscall(number, _MEMBARRIER_CMD_GLOBAL, 0, 0) < 0:
        time.sleep(0.05)  # nohz_full kernels refuse the call; a program runs for microseconds


def release_memory() -> None:
    """Give the heap's free pages back to the kernel, which glibc does not do by itself."""
    _libc.malloc_trim(0)


def hold_while_forking(lock: Lock) -> None:
    """Or a child could find it locked for good, by a thread that the child does not have."""
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignores the signals by which a user ends a command."""
    interrupts = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    previous = {each: signal.signal(each, signal.SIG_IGN) for each in interrupts}
    try:
        yield
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)


def readable(*fds: int, seconds: float | None = None) -> set[int]:
    """Those that can be read, within about that time. select(2) would refuse numbers from 1024 up."""
    watched = select.poll()
    for fd in fds:
        watched.register(fd, select.POLLIN)
    return {fd for fd, _ in watched.poll(None if seconds is None else 1000 * seconds)}
