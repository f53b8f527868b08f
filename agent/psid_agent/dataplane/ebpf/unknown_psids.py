"""PSIDs that packets carry and the table lacks."""

import heapq
import time
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.model.addresses import Address

SHOWN = 64
_QUIET_SECONDS = 5


class UnknownPsid(NamedTuple):
    last_seen: int
    psid: Address
    source: Address
    packets: int


class UnknownPsids:
    def __init__(self, seen: Map, known: Map) -> None:
        self._seen, self._known = seen, known
        self._reported = 0
        self._quiet_until = 0.0

    def latest(self) -> list[UnknownPsid]:
        """The newest first, without those that have been added to the table since."""
        found = [_unknown_psid(key, value) for key, value in self._seen.items()]
        return heapq.nlargest(
            SHOWN, (s for s in found if s.packets and not self._known.get(s.psid))
        )

    def unreported(self) -> list[UnknownPsid]:
        """What has been seen since the last report, but nothing while that is recent."""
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


def _unknown_psid(key: bytes, value: bytes) -> UnknownPsid:
    fields = layout.unpack("unknown_psid", value)
    source = Address(layout.ffi.buffer(fields.source.words))
    return UnknownPsid(fields.last_seen, Address(key), source, fields.packets)
