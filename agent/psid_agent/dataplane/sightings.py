"""PSIDs that packets carry and the table lacks."""

import heapq
import time
from typing import NamedTuple

from psid_agent.dataplane import layout
from psid_agent.dataplane.libbpf import Map
from psid_agent.model.addresses import Address

SHOWN = 64
_QUIET_SECONDS = 5


class Sighting(NamedTuple):
    last_seen: int
    psid: Address
    source: Address
    packets: int


class Sightings:
    def __init__(self, seen: Map, known: Map) -> None:
        self._seen, self._known = seen, known
        self._reported = 0
        self._quiet_until = 0.0

    def latest(self) -> list[Sighting]:
        """The newest first, without those that have been added to the table since."""
        found = [_sighting(key, value) for key, value in self._seen.items()]
        return heapq.nlargest(
            SHOWN, (s for s in found if s.packets and not self._known.get(s.psid))
        )

    def news(self) -> list[Sighting]:
        """What has been seen since the last news, but nothing while that is recent."""
        if time.monotonic() < self._quiet_until:
            return []
        fresh = [each for each in self.latest() if each.last_seen > self._reported]
        if fresh:
            self._reported, self._quiet_until = (
                fresh[0].last_seen,
                time.monotonic() + _QUIET_SECONDS,
            )
        return fresh

    def clear(self) -> None:
        for key, _ in list(self._seen.items()):
            self._seen.discard(key)


def _sighting(key: bytes, value: bytes) -> Sighting:
    fields = layout.unpack("sighting", value)
    source = Address(layout.ffi.buffer(fields.source.words))
    return Sighting(fields.last_seen, Address(key), source, fields.packets)
