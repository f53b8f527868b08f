"""A link that can be made slow, lossy or dead, in each direction, without its ends noticing."""

import select
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from psid_agent.lab.network import Lab, Node

_ETH_P_ALL = 3
_SO_RCVBUFFORCE = 33


@dataclass
class Direction:
    delay: float = 0  # seconds
    is_cut: bool = False
    alter: Callable[[bytes], list[bytes]] | None = None  # gives what comes out for what goes in
    in_flight: deque[tuple[float, bytes]] = field(default_factory=deque)

    def drop(self, count: int, containing: bytes) -> None:
        """Lose the next `count` frames that have these bytes in them."""
        left = iter(range(count))
        self.alter = lambda frame: [] if containing in frame and next(left, -1) >= 0 else [frame]

    def carry(self, frame: bytes) -> None:
        if not self.is_cut:
            due = time.monotonic() + self.delay
            self.in_flight.extend((due, f) for f in (self.alter(frame) if self.alter else [frame]))


class Cable:
    """Make it in place of `Lab.link`. A thread carries the frames while it is entered."""

    def __init__(self, lab: Lab, one: Node, other: Node) -> None:
        middle = lab.host(f"{one.name}-{other.name}")
        lab.link(one, other, through=middle)
        self.forward, self.backward = Direction(), Direction()
        near, far = (_listen(middle, middle.port(end)) for end in (one, other))
        self._ways = {near: (self.forward, far), far: (self.backward, near)}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._carry, daemon=True)

    def __enter__(self) -> Self:
        # Each frame waits for the interpreter's lock three times, by default for 5 ms each.
        sys.setswitchinterval(0.0002)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        for end in self._ways:
            end.close()

    def _carry(self) -> None:
        while not self._stopping.is_set():
            waiting = [way.in_flight[0][0] for way, _ in self._ways.values() if way.in_flight]
            wait = max(min(waiting) - time.monotonic(), 0) if waiting else 0.05
            for end in select.select(list(self._ways), [], [], wait)[0]:
                frame, (_, _, kind, *_) = end.recvfrom(65536)
                if kind != socket.PACKET_OUTGOING:
                    self._ways[end][0].carry(frame)
            for way, out in self._ways.values():
                while way.in_flight and way.in_flight[0][0] <= time.monotonic():
                    out.send(way.in_flight.popleft()[1])


def _listen(node: Node, port: str) -> socket.socket:
    with node.inside():
        end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    end.bind((port, 0))
    end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 25)
    return end
