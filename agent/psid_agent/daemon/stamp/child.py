"""A process of the agent's that takes its orders from a pipe, and ends when that closes.

It is a process so that neither a large commit nor a large read of the agent can hold it up.
"""

import logging
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

log = logging.getLogger(__name__)


class Child:
    def __init__(self, name: str) -> None:
        """`name` is that of a module beside this one."""
        self._name = name
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._order: object = None

    def order(self, order: object, fds: Sequence[int]) -> None:
        """Have a process follow `order`. If one has to be started, it gets `fds`."""
        if self._running and (status := self._running[0].poll()) is not None:
            log.error("the STAMP %s ended with status %d; starting another", self._name, status)
            self.close()
        if not self._running or (order is not self._order and order != self._order):
            self._running = self._running or self._start(fds)
            with suppress(BrokenPipeError):  # the next call finds it dead
                self._running[1].send(order)
        self._order = order

    def close(self) -> None:
        if self._running:
            process, orders = self._running
            orders.close()
            process.kill()
            process.wait()
        self._running = self._order = None

    def _start(self, fds: Sequence[int]) -> tuple[subprocess.Popen[bytes], Connection]:
        theirs, ours = Pipe(duplex=False)
        command = [sys.executable, "-P", "-m", f"{__package__}.{self._name}", *map(str, fds)]
        with theirs:
            process = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, pass_fds=fds
            )
        return process, ours


def main(run: Callable[[list[int], Connection], None]) -> None:
    """The child's end."""
    for number in (signal.SIGINT, signal.SIGTERM):  # the agent ends it, in its own time
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError):
        run(list(map(int, sys.argv[1:])), Connection(sys.stdin.fileno(), writable=False))
