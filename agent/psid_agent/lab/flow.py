"""A steady flow of numbered datagrams, which shows exactly what was lost and what came twice."""

import select
import socket
import threading
import time
from contextlib import suppress
from typing import Self

from psid_agent.lab.network import Node
from psid_agent.lab.traffic import open_socket

MARKER = b"numbered datagram"

_LONGEST_SECONDS = 120
_SO_RCVBUFFORCE = 33


class Flow:
    """Runs while it is entered. The figures are final once it is left."""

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

    def _run(self) -> None:
        due = start = time.monotonic()
        destination = self._sink.getsockname()
        while not self._stopping.is_set() and due < start + _LONGEST_SECONDS:
            self._source.sendto(MARKER + self.sent.to_bytes(4), destination)
            self.sent += 1
            due = max(due + self._gap, time.monotonic() - 0.001)  # no flood after a stall
            if due > time.monotonic() or self.sent % 256 == 0:
                self._receive(due)
        seen = -1
        while seen < len(self.arrived):  # until it is quiet, since a cable may have a backlog
            seen = len(self.arrived)
            self._receive(time.monotonic() + 0.3)

    def _receive(self, until: float) -> None:
        while select.select([self._sink], [], [], max(until - time.monotonic(), 0))[0]:
            with suppress(BlockingIOError):
                while True:
                    self.arrived.append(int.from_bytes(self._sink.recv(64)[-4:]))
