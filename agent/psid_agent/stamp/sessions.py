"""The probed segment lists: their SSIDs, their tables, and what the kernel has found."""

import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from psid_agent.daemon.stamp.authentication import Signer
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.stamp.ticker import Schedule
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.plan import probe_packets as templates
from psid_agent.dataplane.plan.headend import list_key
from psid_agent.dataplane.table import KeptTable, Table, remembered
from psid_agent.model import probes
from psid_agent.model.config import Config, TimestampFormat
from psid_agent.model.probes import Names, Probe

_SSIDS = range(1, 1 << 16)


@dataclass(frozen=True, slots=True)
class Probed:
    probe: Probe
    ssid: int
    identity: int
    list_key: bytes
    entry: bytes


Roster = Mapping[Names, Probed]


class Sessions:
    """A probe keeps its SSID and its figures, across restarts too, until an edit changes it."""

    def __init__(self, maps: Mapping[str, Map], key_files: KeyFiles) -> None:
        self._key_files = key_files
        self._probes = Table("probes", maps["probes"])
        self._states = KeptTable("probe_states", maps["probe_states"])
        self._statistics = KeptTable("probe_statistics", maps["probe_statistics"], _zeros)
        self._ssids: dict[int, int] = {state.identity: ssid for ssid, state in self.states()}
        self._rotation = itertools.cycle(_SSIDS)  # a late reply must not meet its SSID's next user
        self._roster: Roster = {}

    def roster(self, config: Config) -> Roster:
        """Compile the probes of `config`, and find an SSID for each that is new."""
        taken, roster = set(self._ssids.values()), {}
        free = (ssid for ssid in self._rotation if ssid not in taken)
        for probe in probes.of(config):
            old = self._roster.get(probe.names)
            entry = old.entry if old and old.probe == probe else templates.compile_probe(probe)
            key = list_key(*probe.names)
            identity = layout.digest(key, entry, probe.profile.interval)
            if identity not in self._ssids:
                self._ssids[identity] = next(free)
                taken.add(self._ssids[identity])
            roster[probe.names] = Probed(probe, self._ssids[identity], identity, key, entry)
        self._roster = roster
        return roster

    def write(self, roster: Roster) -> None:
        entries, states = _entries(roster)
        self._states.write(states)
        self._statistics.write(entries)
        self._probes.write(entries)

    def prune(self, roster: Roster) -> None:
        for table in (self._probes, self._states, self._statistics):
            table.prune()
        if len(self._ssids) != len(roster):
            self._ssids = {each.identity: each.ssid for each in roster.values()}

    def schedule(self, roster: Roster) -> Schedule | None:
        """What to send. A probe that lacks its key is left out."""
        return _schedule(roster, self._key_files, self._key_files.keys)

    def states(self) -> Iterator[tuple[int, Any]]:
        for key, value in self._states.map.items():
            yield int.from_bytes(key, layout.BYTE_ORDER), layout.unpack("probe_state", value)

    def read(self, probed: Probed) -> tuple[Any, Any] | None:
        """A `struct probe_state` and a `struct probe_statistics`."""
        if self._key_files.lacks_key(probed.probe.profile):
            return None  # what an earlier run found says nothing of the path now
        key = layout.u32(probed.ssid)
        if (state := self._states.map.get(key)) and (figures := self._statistics.map.get(key)):
            return layout.unpack("probe_state", state), layout.unpack("probe_statistics", figures)
        return None

    def clear(self, cleared: Iterable[Probed]) -> None:
        self._statistics.reset([layout.u32(each.ssid) for each in cleared])


def _zeros() -> bytes:
    return layout.pack("probe_statistics", since=time.time_ns())


@remembered
def _entries(roster: Roster) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
    keyed = {layout.u32(each.ssid): each for each in roster.values()}
    return (
        {key: each.entry for key, each in keyed.items()},
        {key: layout.pack("probe_state", identity=each.identity) for key, each in keyed.items()},
    )


@remembered
def by_ssid(roster: Roster) -> Mapping[int, Probed]:
    return {each.ssid: each for each in roster.values()}


@remembered
def _schedule(roster: Roster, files: KeyFiles, _keys: object) -> Schedule | None:
    """`_keys` is there to end the caching when a file has changed."""
    by_interval: dict[int, list[int]] = {}
    signers = {}
    for ssid, each in sorted(by_ssid(roster).items()):
        profile = each.probe.profile
        if files.lacks_key(profile):
            continue
        by_interval.setdefault(profile.interval, []).append(ssid)
        if key := files.key(profile):
            is_ntp = profile.timestamp.format is TimestampFormat.NTP
            signers[ssid] = Signer(key, profile.t2_offset, is_ntp)
    return (by_interval, signers) if by_interval else None
