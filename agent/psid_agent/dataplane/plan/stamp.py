"""The STAMP sessions, one for each probed segment list: their SSIDs and their table entries."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import probe_packets
from psid_agent.dataplane.plan.cache import Entries
from psid_agent.dataplane.plan.headend import list_key
from psid_agent.model import probes
from psid_agent.model.config import Config
from psid_agent.model.probes import Names, Probe

# A two-way probe has its SSID as its source port, so they are given out from the dynamic ports on.
_SSIDS = range(1024, 1 << 16)
_FIRST_SSID = 49152


@dataclass(frozen=True, slots=True)
class Session:
    probe: Probe
    ssid: int
    identity: int
    list_key: bytes
    entry: bytes


@dataclass(frozen=True)
class Sessions:
    """A session keeps its SSID and its figures, across restarts too, until an edit changes it."""

    by_names: Mapping[Names, Session]
    ssids: Mapping[int, int]  # by identity
    # SSIDs go round, so that a late reply does not meet its SSID's next user.
    newest: int = _FIRST_SSID - 1

    @cached_property
    def by_ssid(self) -> Mapping[int, Session]:
        return {each.ssid: each for each in self.by_names.values()}

    @cached_property
    def gating(self) -> Mapping[bytes, bool]:
        """By a probed list's key, whether its session keeps traffic off it while it is down."""
        return {each.list_key: each.probe.gates for each in self.by_names.values()}

    @cached_property
    def probe_entries(self) -> Entries:
        return {layout.u32(ssid): each.entry for ssid, each in self.by_ssid.items()}

    @cached_property
    def two_way_keys(self) -> Mapping[bytes, None]:
        every = self.by_ssid.items()
        return {layout.u32(ssid): None for ssid, each in every if each.probe.session.is_two_way}

    @cached_property
    def state_entries(self) -> Entries:
        return {
            layout.u32(ssid): layout.pack("probe_state", identity=each.identity)
            for ssid, each in self.by_ssid.items()
        }


def compile_sessions(config: Config, last: Sessions) -> Sessions:
    taken, newest, sessions = set(last.ssids.values()), last.newest, {}
    turn = (_SSIDS[n % len(_SSIDS)] for n in itertools.count(_SSIDS.index(newest) + 1))
    free = (ssid for ssid in turn if ssid not in taken)
    for probe in probes.of(config):
        key, old = list_key(*probe.names), last.by_names.get(probe.names)
        if old and old.probe == probe:
            entry, identity = old.entry, old.identity
        else:
            entry = probe_packets.compile_probe(probe)
            identity = layout.digest(key, probe_packets.identifying(probe), probe.profile.interval)
        if (ssid := last.ssids.get(identity)) is None:
            ssid = newest = next(free)
        sessions[probe.names] = Session(probe, ssid, identity, key, entry)
    return Sessions(sessions, {each.identity: each.ssid for each in sessions.values()}, newest)
