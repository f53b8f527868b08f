"""The process that sends a cable's delayed frames on, each when it is due and all in order.

The kernel may lack netem, and no BPF timer may send a packet. The process ends with its input.
"""

import os
import select
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress

from psid_agent.dataplane.ebpf.libbpf import Map, Ring

ONLY = bytes(4)  # the key of a map with one entry

_HEADER = struct.Struct("QI")  # of a `struct delayed_frame`


def run(line: Ring, released: Map, out: socket.socket) -> None:
    waiting: deque[tuple[int, bytes]] = deque()
    count = 0
    while True:
        wait = max(waiting[0][0] - time.monotonic_ns(), 0) / 1e9 if waiting else None
        if sys.stdin in select.select([sys.stdin, line], [], [], wait)[0]:
            return
        waiting.extend(map(_unpack, line.drain()))
        while waiting and waiting[0][0] <= time.monotonic_ns():
            out.send(waiting.popleft()[1])
            count += 1
            released.set(ONLY, struct.pack("I", count))


def _unpack(record: bytes) -> tuple[int, bytes]:
    due, length = _HEADER.unpack_from(record)
    return due, record[_HEADER.size :][:length]


if __name__ == "__main__":
    with suppress(PermissionError):
        os.nice(-10)
    ring_fd, released_fd, out_fd = map(int, sys.argv[1:])
    arguments = Ring(Map(ring_fd)), Map(released_fd), socket.socket(fileno=out_fd)
    print("ready", flush=True)
    run(*arguments)
