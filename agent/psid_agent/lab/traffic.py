"""Real TCP and UDP between the hosts of a lab, bounded in count and time."""

import hashlib
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor

from psid_agent.errors import PsidError
from psid_agent.lab.network import Node

_SECONDS = 10


def open_socket(node: Node, address: str, kind: socket.SocketKind) -> socket.socket:
    """A socket of `node`, in the family of `address`."""
    with node.inside():
        made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
    made.settimeout(_SECONDS)
    return made


def udp(client: Node, server: Node, address: str, count: int, size: int = 100) -> int:
    """Send `count` datagrams to `address`, a few at a time, and return how many arrived."""
    with (
        open_socket(server, address, socket.SOCK_DGRAM) as sink,
        open_socket(client, address, socket.SOCK_DGRAM) as source,
    ):
        sink.bind((address, 0))
        sink.settimeout(0.5)
        arrived, deadline = 0, time.monotonic() + _SECONDS
        for sent in range(0, count, 20):
            burst = min(20, count - sent)
            for _ in range(burst):
                source.sendto(bytes(size), sink.getsockname())
            try:
                for _ in range(burst):
                    sink.recv(size)
                    arrived += 1
            except TimeoutError:
                if time.monotonic() > deadline:
                    break
        return arrived


def tcp(client: Node, server: Node, address: str, size: int) -> None:
    """Send `size` bytes over one connection. Raises unless they all arrive intact."""
    payload = random.Random(size).randbytes(size)
    with (
        open_socket(server, address, socket.SOCK_STREAM) as listener,
        open_socket(client, address, socket.SOCK_STREAM) as source,
        ThreadPoolExecutor(1) as pool,
    ):
        listener.bind((address, 0))
        listener.listen()
        try:
            source.connect(listener.getsockname())
            received = pool.submit(_digest, listener.accept()[0])
            source.sendall(payload)
            source.shutdown(socket.SHUT_WR)
            source.recv(1)  # until the server closes, so that nothing is in flight afterwards
            intact = received.result() == hashlib.sha256(payload).digest()
        except OSError as error:
            raise PsidError(f"TCP from {client.name} to {address} failed: {error}") from None
    if not intact:
        raise PsidError(f"TCP from {client.name} to {address} did not arrive intact")


def _digest(connection: socket.socket) -> bytes:
    with connection, connection.makefile("rb") as stream:
        connection.settimeout(_SECONDS)
        return hashlib.file_digest(stream, "sha256").digest()
