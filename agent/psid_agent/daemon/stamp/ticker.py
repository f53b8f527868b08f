"""The process that tells the kernel when probes are due, and signs and checks authenticated ones."""

import os
import select
import time
from array import array
from collections.abc import Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection

from psid_agent.daemon.stamp import child
from psid_agent.daemon.stamp.authentication import Signer
from psid_agent.daemon.stamp.pacing import Rota
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.counters import CounterTable
from psid_agent.dataplane.ebpf.libbpf import Map, Program, Ring

# The SSIDs by their interval in milliseconds, and the signers of those that have a key.
Schedule = tuple[Mapping[int, Sequence[int]], Mapping[int, Signer]]

_BATCH: int = layout.constants.PROBES_PER_TICK
_NO_PAYLOAD = layout.pack("signed_parts")
_REPLY_LENGTH = layout.ffi.sizeof("struct reply")
# Waking up costs as much as ten probes, so they wait for each other: a tenth of an interval at most.
_SHORTEST_ROUNDS = 0.0003, 0.002


class Ticker:
    def __init__(self, tick: int, verified: int, states: int, unverified: int, lists: int) -> None:
        self._tick, self._verified = Program(tick), Program(verified)
        self._states, self._lists = Map(states), CounterTable("list_counters", Map(lists))
        self._unverified = Ring(Map(unverified))
        self._rotas: dict[int, Rota] = {}
        self._signers: Mapping[int, Signer] = {}
        self._shortest_round = 0.0

    def run(self, orders: Connection) -> None:
        # Only select waits for less than a millisecond, and it needs low numbers.
        watched, woke = (os.dup(orders.fileno()), os.dup(self._unverified.fileno())), 0.0
        while True:
            due = min((rota.due for rota in self._rotas.values()), default=None)
            earliest = woke + self._shortest_round  # so the time spent sending counts towards it
            wait = None if due is None else max(max(due, earliest) - time.monotonic(), 0)
            ready = select.select(watched, [], [], wait)[0]
            woke = time.monotonic()
            if watched[0] in ready:
                self._follow(orders.recv())
            if watched[1] in ready:
                self._verify()
            for rota in self._rotas.values():
                self._send(rota.take(time.monotonic()))

    def _follow(self, schedule: Schedule) -> None:
        by_interval, self._signers = schedule
        least, most = _SHORTEST_ROUNDS
        self._shortest_round = min(max(min(by_interval) / 10_000, least), most)
        before, self._rotas = self._rotas, {}
        for interval, ssids in by_interval.items():
            rota = before.get(interval) or Rota(interval / 1000, ssids, time.monotonic())
            rota.replace(ssids)
            self._rotas[interval] = rota

    def _send(self, ssids: Sequence[int]) -> None:
        if self._signers:
            for ssid in filter(self._signers.__contains__, ssids):
                self._send_signed(ssid)
            ssids = [ssid for ssid in ssids if ssid not in self._signers]
        for start in range(0, len(ssids), _BATCH):
            self._request(_NO_PAYLOAD, ssids[start : start + _BATCH])

    def _send_signed(self, ssid: int) -> None:
        if state := self._states.get(layout.u32(ssid)):
            sequence = layout.unpack("probe_state", state).next_sequence
            signer = self._signers[ssid]
            traffic = self._lists.get(signer.list_key) if signer.counts_at else None
            self._request(signer.parts(sequence, ssid, traffic.packets if traffic else 0), [ssid])

    def _request(self, payload: bytes, ssids: Sequence[int]) -> None:
        self._tick.submit(payload + array("H", ssids).tobytes().ljust(2 * _BATCH, b"\0"))

    def _verify(self) -> None:
        for record in self._unverified.drain():
            reply = layout.unpack("reply", checked := bytearray(record[:_REPLY_LENGTH]))
            reply.is_forged = True
            if signer := self._signers.get(reply.ssid):
                signer.verify(reply, record[_REPLY_LENGTH:])
            self._verified.submit(bytes(checked))


if __name__ == "__main__":
    with suppress(PermissionError):
        os.nice(-10)
    child.main(lambda fds, orders: Ticker(*fds).run(orders))
