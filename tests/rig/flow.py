"""Traffic that keeps crossing a router while a test does things to it."""

import socket
import threading
import time
from collections import Counter
from contextlib import suppress

from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether

from tests.rig.router import Wire
from tests.rig.waiting import eventually

_PAUSE_SECONDS = 0.002
_MAX_ROUNDS = 10_000_000


class Flow:
    """Sends `packets` from the west in rounds. Their UDP source ports tell them apart in the east."""

    def __init__(self, router, *packets):
        self._west = router.west
        self._east = Wire(router.east.node, router.node)
        self._frames = [router.west.frame(packet) for packet in packets]
        self._ports = [packet[UDP].sport for packet in packets]
        self._expected = len(packets)  # frames in the east, for each round
        self._arrived = Counter()
        self._lock = threading.Lock()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self.rounds = 0

    def __enter__(self):
        self._thread.start()
        self.go_on()
        return self

    def __exit__(self, failure, *_):
        try:
            if failure is None:
                self.go_on()
        finally:
            self._done.set()
            self._thread.join()
        for frame in self._east.raw(self.rounds * self._expected - self._arrived.total()):
            self._note(frame)
        self._east.socket.close()

    def go_on(self, rounds=20):
        target = self.rounds + rounds
        eventually(lambda: self.rounds >= target, 30)

    def arrivals(self, port):
        """Each different packet from `port` that has arrived, and how often."""
        with self._lock:
            arrived = self._arrived.copy()
        return _from_port(arrived, port)

    def fresh_arrivals(self, port):
        """The different packets from `port` that arrive from now on, for a moment."""
        self.go_on(5)
        with self._lock:
            before = self._arrived.copy()
        self.go_on()
        with self._lock:
            fresh = self._arrived - before
        return [packet for packet, _ in _from_port(fresh, port)]

    def lost(self):
        """Once the flow has ended: packets by port, for the ports that lost any."""
        missing = {p: self.rounds - sum(n for _, n in self.arrivals(p)) for p in self._ports}
        return {port: count for port, count in missing.items() if count}

    def _run(self):
        while not self._done.is_set() and self.rounds < _MAX_ROUNDS:
            with suppress(OSError):  # a link that is down; the packets count as lost
                self._send_round()
            time.sleep(_PAUSE_SECONDS)
            with self._lock, suppress(OSError):
                while True:
                    frame, (_, _, kind, *_) = self._east.socket.recvfrom(4096, socket.MSG_DONTWAIT)
                    if kind == socket.PACKET_HOST:
                        self._note(frame)
            self.rounds += 1

    def _send_round(self):
        self._west.send(*self._frames)

    def _note(self, frame):
        self._arrived[frame] += 1


def _from_port(frames, port):
    marker = port.to_bytes(2)  # spares scapy most of the frames
    parsed = ((Ether(frame).payload, count) for frame, count in frames.items() if marker in frame)
    return [(packet, n) for packet, n in parsed if UDP in packet and packet[UDP].sport == port]
