"""One node's dataplane: looks at the kernel, plans, and has the reconciler put the plan in force."""

import shutil
import time
from collections.abc import Collection, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from psid_agent import linux
from psid_agent.dataplane import support
from psid_agent.dataplane.ebpf import attachments, libbpf
from psid_agent.dataplane.ebpf.attachments import Attachments
from psid_agent.dataplane.ebpf.maps import Maps
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.dataplane.events import AlarmChange, Events, Switch
from psid_agent.dataplane.gates import Gates
from psid_agent.dataplane.kernel import clock, links, neighbours, routes
from psid_agent.dataplane.kernel.mpls import LabelRoutes
from psid_agent.dataplane.kernel.netlink import Netlink
from psid_agent.dataplane.kernel.observer import Changed, Observer
from psid_agent.dataplane.kernel.routes import Owner, Routes, Rules
from psid_agent.dataplane.kernel.slow_path import Offloads, SlowPath
from psid_agent.dataplane.kernel.snapshot import Links, Snapshot
from psid_agent.dataplane.kernel.sysctls import Sysctls
from psid_agent.dataplane.plan import (
    adjacency,
    compiled,
    interfaces,
    learned_sids,
    own_traffic,
    ports,
    tenant_routes,
    validity,
    wanted,
)
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.headend import Faults
from psid_agent.dataplane.reconciler import Failed, Kind, Reconciler, Wanted
from psid_agent.model.addresses import Prefix
from psid_agent.model.config import Config
from psid_agent.model.findings import DATAPLANE, Finding, Refusal
from psid_agent.runtime import host

# The kinds to read again after each kind of event. The sweep reads the others.
_AFFECTED = {
    Changed.LINKS: ("slow path", "attachments", "copy_targets", "offloads", "sysctls"),
    Changed.ROUTES: ("adjacency routes", "MPLS routes", "SID routes", "steering routes"),
    Changed.RULES: ("rules",),
}


def pin_dir(instance: str) -> Path:
    return host.bpffs() / "psid-agent" / instance


class Node:
    """Use from one thread, in the node's network namespace. Others may read its attributes.

    `apply` puts a Config into force but destroys nothing, so that `revert` can go back with every
    counter intact. `settle` then removes what is no longer needed.
    """

    def __init__(self, instance: str, max_psids: int) -> None:
        pins = pin_dir(instance)
        self.programs = Programs(pins / "maps", max_psids)
        self.maps = Maps(self.programs.maps)
        self._owner, self._kernel = Owner(instance), Netlink()
        self._observer = Observer(self._kernel, self._owner, libbpf.xdp_features)
        self._attachments = Attachments(
            pins / "links", self.programs.programs, lambda: self._observer.links
        )
        self._kinds = self._in_safe_order()
        self.reconciler = Reconciler(self._kinds, after_writing=self.maps.caches.flush)
        self._events = Events(self.programs.maps["events"])
        self._gates = Gates()
        self.events: list[AlarmChange | Switch] = []  # for whoever sends notifications to take
        self.snapshot = Snapshot(self._observer.links)
        self.tenant_routes = tenant_routes.TenantRoutes(self._observer.tables)
        self.faults: Faults = {}
        self.settled: Plan | None = None
        self.in_force: Plan | None = None

    @property
    def event_fds(self) -> tuple[int, int]:
        """When one is readable, `refresh` is due. When the first is, traffic may be waiting for it."""
        return self._events.ring.fileno(), self._observer.listener.fileno()

    @property
    def next_due(self) -> float:
        """When `refresh` is due even without an event."""
        due = min(self._observer.poll_at, self._gates.next_opening)
        return min(due, self.reconciler.next_due) if self.in_force else due

    @property
    def is_behind(self) -> bool:
        """Whether `refresh` has more to do at once."""
        return self.in_force is not None and self._observer.tables.is_behind

    def apply(self, config: Config) -> None:
        """Put `config` into force, or raise and leave the settled one in force."""
        support.require(config)
        self.refresh()  # so that the commit answers only for what it changes
        ssids = {} if self.in_force else {s.identity: n for n, s in self.maps.sessions.states()}
        plan = compiled.of(config, self.in_force, ssids)
        vital = [kind.name for kind in self._kinds]
        if self.settled is None:
            self._read_gates(plan)
            # At the start, once the new programs take over there is no way back. State reports.
            del vital[vital.index(self._attachments.name) :]
        try:
            self._reconcile(plan, vital)
        except BaseException as error:
            self.revert()
            if isinstance(error, Failed) and error.kind is self._attachments:
                raise self._refusal(config, error) from None
            raise

    def revert(self) -> None:
        if self.settled:
            self._reconcile(self.settled)
            self.settle()

    def settle(self) -> None:
        if self.in_force:
            self.reconciler.prune()
            if self.settled is None:
                self.programs.take_effect()
            self._gates.keep_only(self.in_force.sessions.gating)
            self.settled = self.in_force

    def refresh(self) -> None:
        """Follow the kernel, and what the programs report."""
        self._take_events()
        if self.in_force is None:
            self._observer.look()
            return
        self._reconcile(self.in_force)
        if self._observer.tables.read_on():  # only now, so that a failover need not wait for it
            self._reconcile(self.in_force)
        if self.in_force is self.settled:
            self.reconciler.prune()

    def recolor(self, table: int, colors: Mapping[Prefix, int | None]) -> None:
        """What BGP says of the routes in `table`. It acts at the next `refresh`."""
        self._observer.tables.recolor(table, colors)

    def fresh_links(self) -> Links:
        self.refresh()
        return self._observer.links

    def close(self) -> None:
        """Let go. Forwarding goes on."""
        self._observer.listener.close()
        self._observer.tables.close()
        self._kernel.close()

    def _in_safe_order(self) -> list[Kind[Any, Any]]:
        """Each comes after all that it refers to. Linux's tables, which may be long, come last."""
        kernel, owner = self._kernel, self._owner
        return [
            SlowPath(kernel, owner.name, lambda: self._observer.links),
            _adjacencies(kernel, owner),
            *self.maps.forwarding,
            Sysctls(),
            LabelRoutes(kernel),
            self.maps.interfaces,
            self._attachments,
            self.maps.copy_targets,
            Offloads(),
            *_routing(kernel, owner),
        ]

    def _reconcile(self, plan: Plan, vital: Collection[str] = ()) -> None:
        changed = Changed.NOTHING

        def look_and_plan() -> Wanted:
            nonlocal changed
            changed |= (events := self._observer.look())
            for event, kinds in _AFFECTED.items():
                self.reconciler.look_again(kinds if event in events else ())
            self.snapshot = self._snapshot(plan)
            closed = self._gates.closed(time.monotonic())
            faults = validity.faults(plan, self.snapshot, closed)
            self.faults = self.faults if faults == self.faults else faults
            return wanted.of(plan, self.snapshot, self.faults, self._owner, self.tenant_routes)

        self.reconciler.converge(look_and_plan, vital)
        self.in_force = plan
        self._use_neighbours(plan, changed)

    def _snapshot(self, plan: Plan) -> Snapshot:
        links = self._observer.links
        slow = interfaces.slow_path_of(plan.config.dataplane, links, self._owner)
        # Asked as for a packet that came in, since the node's own would be steered.
        if (ingress := slow.near.index if slow else 0) != self._observer.ingress:
            self._observer.ingress = ingress
            self._observer.legs.repeat()
        legs = self._observer.legs.of(validity.routed_hops(plan))
        sources = self._observer.sources.of(own_traffic.samples(plan.policies))
        self._observer.tables.watch(
            tenant_routes.learning(plan.config.tenant),
            learned_sids.are_wanted(plan.config.srv6.locator),
        )
        modes, sids = self._attachments.modes, self._observer.tables.sids()
        return Snapshot(links, legs, sources, modes, clock.read(), sids)

    def _use_neighbours(self, plan: Plan, changed: Changed) -> None:
        """Linux verifies a neighbour only when it sends to it, and it does not see XDP do so."""
        kept = adjacency.kept_resolved(plan.config.mpls.local_label, self.snapshot.links)
        is_due = (
            changed & (Changed.NEXT_HOPS | Changed.POLL) or kept is not self._observer.next_hops
        )
        self._observer.next_hops, due = kept, set(kept if is_due else ())
        if Changed.POLL in changed:
            due |= self.maps.used_neighbours.take(self._observer.stale_neighbours())
        for neighbour in due:
            neighbours.use(self._kernel, neighbour)

    def _take_events(self) -> None:
        if (plan := self.settled) is None:
            self._events.ring.drain()
            return
        for event in self._events.take(plan):
            self.events.append(event)
            if isinstance(event, AlarmChange):
                self._gates.follow(event.session, event.after, time.monotonic())
        if self._events.may_have_lost:
            self._read_gates(plan)

    def _read_gates(self, plan: Plan) -> None:
        for ssid, state in self.maps.sessions.states():
            if session := plan.sessions.by_ssid.get(ssid):
                self._gates.follow(session, state.alarms, time.monotonic())

    def _refusal(self, config: Config, failure: Failed) -> Exception:
        errors = {place.device: error for place, error in failure.errors.items()}
        findings = [
            Finding(DATAPLANE.entry("interface", "name", name), errors[device.index])
            for name in config.dataplane.interface
            for device in ports.governed_by(config.dataplane, self.snapshot.links, name)
            if device.index in errors
        ]
        return Refusal(findings) if findings else failure


def remove(instance: str, netns: str | None) -> None:
    """Detach and unpin everything of an instance, and remove its routes and devices."""
    pins = pin_dir(instance)
    for link in pins.glob("links/*"):
        attachments.detach(link)
    if netns is None or (linux.NETNS_DIR / netns).exists():
        with linux.netns(netns), closing(Netlink()) as kernel:
            owner = Owner(instance)
            kinds = [
                SlowPath(kernel, instance, lambda: links.read(kernel)),
                *_routing(kernel, owner),
            ]
            kinds += [
                _adjacencies(kernel, owner),
                *([LabelRoutes(kernel)] if pins.exists() else []),
            ]
            reconciler = Reconciler(kinds)
            reconciler.converge(lambda: {kind.name: {} for kind in kinds})
            reconciler.prune()
    if pins.exists():
        shutil.rmtree(pins)


def _adjacencies(kernel: Netlink, owner: Owner) -> Routes:
    return Routes("adjacency routes", kernel, owner, (owner.adjacency_table,))


def _routing(kernel: Netlink, owner: Owner) -> list[Kind[Any, Any]]:
    return [
        Routes("SID routes", kernel, owner, (routes.MAIN, routes.LOCAL)),
        Routes("steering routes", kernel, owner, (owner.steering_table,)),
        Rules(kernel, owner),
    ]
