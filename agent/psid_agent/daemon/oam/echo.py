"""Sends echo requests through the dataplane, and matches the answers to them."""

import itertools
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from psid_agent import linux
from psid_agent.dataplane.ebpf import layout
from psid_agent.errors import PsidError
from psid_agent.model.addresses import Address

ONWARD = "onward"  # the result of a request that has run out of hops

_SPACING = 0.004  # half the rate at which a responder answers one source
_LONGEST_CALL = 100  # seconds; sysrepo waits for 120


class Request(NamedTuple):
    flow: int
    size: int | None = None  # of the customer's packet that it stands for
    hops: int = 64
    is_alternate: bool = False  # it carries the list's alternate PSID


class Answer(NamedTuple):
    node: Address
    result: str  # ONWARD, or as the RPC's leaf has it
    words: str = ""  # the rest of a sentence about the node
    segment: Address | int | None = None
    has_arrived: bool = False
    psid_known: bool | None = None
    delay: int = 0  # microseconds


class Wire:
    """The way into the slow path, shared by all the lists of one call, which it paces."""

    def __init__(self, device: str, ingress: int, timeout: float) -> None:
        self.timeout, self._device = timeout, device
        self._handover = layout.pack(
            "handover", detail=layout.constants.ECHO_FLAGS, ingress=ingress
        )
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._lock, self._due = threading.Lock(), 0.0
        self._deadline = time.monotonic() + _LONGEST_CALL

    def close(self) -> None:
        self._socket.close()

    def book(self) -> float:
        """The time at which the caller may send one request."""
        if time.monotonic() > self._deadline:
            raise PsidError("this takes too long; test fewer lists or flows, or lower the timeout")
        with self._lock:
            self._due = max(self._due + _SPACING, time.monotonic())
            return self._due

    def send(self, protocol: int, packet: bytes) -> None:
        try:
            self._socket.sendto(self._handover + protocol.to_bytes(2) + packet, (self._device, 0))
        except OSError as error:
            raise PsidError(f"cannot send through {self._device}: {error.strerror}") from None


class Echo(ABC):
    """The requests of one segment list."""

    protocol: int
    tries_alternate = False  # whether the alternate PSID needs requests of its own

    def __init__(self, wire: Wire, source: Address, listener: socket.socket) -> None:
        self.source, self._wire, self._listener = source, wire, listener
        self._sequences = itertools.count(1)

    def close(self) -> None:
        self._listener.close()

    @abstractmethod
    def packet(self, request: Request, sequence: int) -> bytes: ...

    @abstractmethod
    def read(self, message: bytes, node: Address) -> tuple[int, Answer] | None:
        """The sequence number of the request that a message answers, and what it says."""

    def exchange(self, requests: Sequence[Request]) -> list[Answer | None]:
        sequences = [next(self._sequences) for _ in requests]
        waiting: dict[int, float] = {}
        answers: dict[int, Answer] = {}

        def listen(until: float) -> bool:
            wait = max(until - time.monotonic(), 0)
            if not linux.readable(self._listener.fileno(), seconds=wait):
                return False
            with suppress(BlockingIOError):  # its checksum was wrong
                message, sender = self._listener.recvfrom(2048, socket.MSG_DONTWAIT)
                found = self.read(message, Address.parse(sender[0].partition("%")[0]))
                if found and (sent := waiting.pop(found[0], None)):
                    delay = round((time.monotonic() - sent) * 1e6)
                    answers[found[0]] = found[1]._replace(delay=delay)
            return time.monotonic() < until + self._wire.timeout  # in spite of a flood

        for request, sequence in zip(requests, sequences, strict=True):
            packet, due = self.packet(request, sequence), self._wire.book()
            while listen(due):
                pass
            waiting[sequence] = time.monotonic()
            self._wire.send(self.protocol, packet)
        deadline = time.monotonic() + self._wire.timeout
        while waiting and listen(deadline):
            pass
        return [answers.get(sequence) for sequence in sequences]


def checksum(data: bytes) -> bytes:
    """Never zero, which to UDP would mean none."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
