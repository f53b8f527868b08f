"""PSIDs and labels that packets carry and the tables lack."""

import heapq
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.model.addresses import Address

SHOWN = 64
_QUIET_SECONDS = 5


class UnknownPsid(NamedTuple):
    last_seen: int
    psid: Address | int
    source: Address  # all zeros for a label
    packets: int


class UnknownPsids:
    def __init__(self, seen: Map, is_known: Callable[[bytes], object]) -> None:
        self._seen, self._is_known = seen, is_known
        self._reported = 0
        self._quiet_until = 0.0

    def latest(self) -> list[UnknownPsid]:
        """The newest first, without those that have been added to the table since."""
        found = (_unknown_psid(*each) for each in self._seen.items() if not self._is_known(each[0]))
        return heapq.nlargest(SHOWN, (each for each in found if each.packets))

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


def is_known_label(local_labels: Map, psids: Map, key: bytes) -> bool:
    """A learned PSID is counted in transit, and dropped if it comes to the top."""
    if (local := local_labels.get(key)) is None:
        return psids.get(key) is not None
    return bool(layout.unpack("local_label", local).action != layout.constants.ACTION_LEARNED)


def _unknown_psid(key: bytes, value: bytes) -> UnknownPsid:
    fields = layout.unpack("unknown_psid", value)
    source = Address(layout.ffi.buffer(fields.source.words))
    psid = Address(key) if len(key) == len(source) else int.from_bytes(key, sys.byteorder)
    return UnknownPsid(fields.last_seen, psid, source, fields.packets)
