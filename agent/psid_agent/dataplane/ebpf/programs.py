"""Loads the programs, and decides which maps they inherit from the last run.

Maps that mirror the configuration are made afresh at every start, filled, and then swapped in with
the programs, so their layout is free to change. Maps that the programs write are taken over.
"""

import logging
from pathlib import Path

from psid_agent import linux
from psid_agent.dataplane.ebpf import compiler, counters, libbpf
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.errors import PsidError

log = logging.getLogger(__name__)

# These start afresh if their layout has changed, and say so in their `since`.
STATE_MAPS = (
    *("marking_periods", "selectors", "windows", "window_chunks", "numbers"),
    *(
        "probe_states",
        "probe_statistics",
        "two_way_statistics",
        "path_mtus",
        "reflections",
        "reflected_sessions",
    ),
)


class Programs:
    """The programs of both hooks, and the maps that they share."""

    def __init__(self, pins: Path, max_psids: int) -> None:
        self._pins = pins
        pins.mkdir(parents=True, exist_ok=True)
        if (pins / "histories").exists():  # its name in release 0.1.0
            (pins / "histories").replace(pins / "marking_periods")
        inherited = {
            name: Map.pinned_at(pins / name)
            for name in (*counters.MAPS, *STATE_MAPS)
            if (pins / name).exists()
        }
        self._sizes = dict.fromkeys(("srv6_psids", "mpls_psids"), 2 * max_psids)
        self.maps = dict(inherited)
        self.programs: dict[str, libbpf.Program] = {}
        for hook in ("xdp", "tc"):
            loaded = libbpf.load(compiler.object_file(hook), self.maps, self._sizes)
            self.maps |= loaded.maps
            self.programs |= loaded.programs
        self._migrations = [
            counters.Migration(name, old, self.maps[name])
            for name, old in inherited.items()
            if name in counters.MAPS and old.shape != self.maps[name].shape
        ]

    def take_effect(self) -> None:
        """Call once these programs have replaced the last run's on every hook."""
        if self._migrations:
            linux.await_rcu_grace_period()
        while self._migrations:
            migration = self._migrations.pop()
            migration.finish(self.programs["psid_pending_counts"])
            log.info("moved the counters of %s into a map of the new layout", migration.name)
        for name, table in self.maps.items():
            table.pin(self._pins / name)
        for pin in self._pins.iterdir():
            if pin.name not in self.maps:
                pin.unlink()
        self._count_failed_redirects()

    def _count_failed_redirects(self) -> None:
        """Forwarding does not depend on it, and it needs a kernel with BTF, and CAP_PERFMON."""
        try:
            loaded = libbpf.load(compiler.object_file("tracepoints"), self.maps, self._sizes)
            for name, program in loaded.programs.items():
                libbpf.Link.to_tracepoint(program).pin(self._pins.with_name(name))
        except (OSError, PsidError) as error:
            log.warning("failed redirects are not counted: %s", str(error).partition("\n")[0])
