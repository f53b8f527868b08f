"""A steady flow of numbered datagrams, which shows exactly what was lost and what came twice."""

import os
import select
import socket
import threading
import time
from contextlib import suppress
from itertools import pairwise
from typing import Self

from psid_agent.errors import PsidError
from psid_agent.lab.network import Node
from psid_agent.lab.traffic import open_socket

MARKER = b"flow"

_LONGEST_SECONDS = 120
_PATIENCE_SECONDS = 10
_SO_RCVBUFFORCE = 33


class Flow:
    """Runs while it is entered. The figures are final once it is left.

    A thread sends it and the kernel queues what arrives, so a busy interpreter lowers the rate
    and changes no count.
    """

    def __init__(self, client: Node, server: Node, address: str, rate: int) -> None:
        self._sink, self._source = (
            open_socket(node, address, socket.SOCK_DGRAM) for node in (server, client)
        )
        self._sink.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 25)
        self._sink.bind((address, 0))
        self._sink.setblocking(False)
        self._source.setblocking(True)
        self._gap = 1 / rate
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.sent = 0
        self.arrived: list[int] = []

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._sink.close()
        self._source.close()

    @property
    def lost(self) -> int:
        return self.sent - len(set(self.arrived))

    @property
    def duplicated(self) -> int:
        return len(self.arrived) - len(set(self.arrived))

    @property
    def outages(self) -> int:
        """How many separate runs of datagrams were lost."""
        numbers = -1, *sorted(self.arrived), self.sent
        return sum(later - earlier > 1 for earlier, later in pairwise(numbers))

    def go_on(self, count: int) -> None:
        """Wait until `count` more datagrams have been sent, and the last or a later one is in."""
        last = self.sent + count
        deadline = time.monotonic() + count * self._gap + _PATIENCE_SECONDS
        while not self._has_reached(last):
            if time.monotonic() > deadline:
                raise PsidError(f"the flow has stopped arriving, after {len(self.arrived)} packets")
            time.sleep(0.005)

    def _has_reached(self, number: int) -> bool:
        return bool(self.arrived) and self.arrived[-1] >= number

    def _run(self) -> None:
        # Each CPU has its own backlog, so a sender that moves can overtake its own packets.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        due = start = time.monotonic()
        destination = self._sink.getsockname()
        while not self._stopping.is_set() and due < start + _LONGEST_SECONDS:
            self._source.sendto(MARKER + self.sent.to_bytes(4), destination)
            self.sent += 1
            due = max(due + self._gap, time.monotonic() - 0.001)  # no flood after a stall
            if due > time.monotonic() or self.sent % 256 == 0:
                self._receive(due)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self.sent and not self._has_reached(self.sent - 1) and time.monotonic() < deadline:
            self._receive(time.monotonic() + 0.005)
        self._receive(time.monotonic() + 0.02)  # for a second copy of the last

    def _receive(self, until: float) -> None:
        while select.select([self._sink], [], [], max(until - time.monotonic(), 0))[0]:
            with suppress(BlockingIOError):
                while True:
                    self.arrived.append(int.from_bytes(self._sink.recv(64)[-4:]))
