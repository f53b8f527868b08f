"""One node's dataplane: tables, routes and attachments, changed together or not at all."""

import shutil
from pathlib import Path

from pyroute2 import IPRoute

from psid_agent import linux
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.stamp.sender import Sender
from psid_agent.dataplane import adjacency, attachment, network, routes, slow_path, support
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.dataplane.ebpf.unknown_psids import UnknownPsids
from psid_agent.dataplane.events import AlarmChange, Announcements, Switch
from psid_agent.dataplane.forwarding import Forwarding, Plan
from psid_agent.dataplane.gates import Gates
from psid_agent.dataplane.interfaces import Interfaces
from psid_agent.dataplane.linux_mpls import LinuxMpls
from psid_agent.dataplane.plan import validity as reachability
from psid_agent.dataplane.plan.headend import Faults
from psid_agent.model.config import Config
from psid_agent.model.findings import DATAPLANE, Finding, Refusal
from psid_agent.runtime import host
from psid_agent.stamp import sessions


def pin_dir(instance: str) -> Path:
    return host.bpffs() / "psid-agent" / instance


class Node:
    """Use from one thread, in the node's network namespace.

    `apply` puts a Config into force but destroys nothing, so that `revert` can go back with every
    counter intact. `settle` then removes what is no longer needed.
    """

    def __init__(self, instance: str, max_psids: int, key_dir: Path) -> None:
        pins = pin_dir(instance)
        self.programs = Programs(pins / "maps", max_psids)
        maps = self.programs.maps
        self._device_events = network.Events(network.DEVICE_EVENTS)
        self._route_events = network.Events(network.ROUTE_EVENTS)
        self._neighbour_events = network.Events(network.NEIGHBOUR_EVENTS)
        self._netlink = IPRoute()
        self.key_files = KeyFiles(key_dir)
        self.forwarding = Forwarding(maps, self.key_files)
        self.unknown_psids = UnknownPsids(maps["unknown_psids"], maps["srv6_psids"])
        self.interfaces = Interfaces(self._netlink, instance, self.programs, pins / "links")
        self._routes = routes.Routes(self._netlink, instance)
        self._linux_mpls = LinuxMpls(self._netlink)
        self._reachability = reachability.Reachability(self._netlink)
        self._network = network.survey(self._netlink)
        self._announcements = Announcements(maps["events"])
        self._sender = Sender(self.programs)
        self.gates = Gates()
        self.news: list[AlarmChange | Switch] = []  # for whoever sends notifications to take
        self.faults: Faults = {}
        self.settled: Plan | None = None
        self._in_force: Plan | None = None

    @property
    def event_fds(self) -> list[int]:
        """When one of these is readable, `refresh` is due."""
        return [*(each.fileno() for each in self._events), self.urgent_fd]

    @property
    def urgent_fd(self) -> int:
        """And when this one is, traffic may be waiting for it."""
        return self._announcements.ring.fileno()

    @property
    def _events(self) -> list[network.Events]:
        return [self._device_events, self._route_events, self._neighbour_events]

    def check(self, config: Config) -> None:
        """Refuse what this host cannot do. It changes nothing, so any thread may call it."""
        if findings := list(support.unsupported(config)):
            raise Refusal(findings)
        if settled := self.settled:  # at the start, a missing key must not keep the rest out
            self.key_files.require(config.stamp.profile, settled.config.stamp.profile)

    def apply(self, config: Config) -> None:
        """Put `config` into force, or raise and leave the settled one in force."""
        self.check(config)
        plan = self.forwarding.plan(config, self._in_force)
        try:
            if self.settled is None:
                self._read_gates(plan)
            self._install(plan)
            self._require_new_attachments(config)
        except BaseException:
            self.revert()
            raise

    def revert(self) -> None:
        if self.settled:
            self._install(self.settled)
            self.settle()

    def settle(self) -> None:
        if self._in_force is None:
            return
        self.interfaces.detach_the_rest()
        if self.settled is None:
            self.programs.take_effect()
        self.forwarding.prune(self._in_force)
        self.gates.keep_only(self._in_force.roster)
        self.settled = self._in_force
        self._probe()

    def refresh(self) -> None:
        """Follow the kernel's interfaces, addresses and routes, and what the programs announce."""
        self._listen()
        if self._in_force is None:
            self._survey()
            return
        self._install(self._in_force)
        self._probe()
        if self._in_force is self.settled:
            self.interfaces.detach_the_rest()

    def close(self) -> None:
        """Let go. Forwarding goes on."""
        self._sender.close()
        for resource in (*self._events, self._netlink):
            resource.close()

    def _probe(self) -> None:
        if self.settled:
            self.key_files.follow(self.settled.config.stamp.profile)
            self._sender.follow(self.forwarding.sessions.schedule(self.settled.roster))

    def _listen(self) -> None:
        if (plan := self.settled) is None:
            self._announcements.ring.drain()
            return
        for event in self._announcements.take(plan.roster, plan.memberships):
            self.news.append(event)
            if isinstance(event, AlarmChange):
                self.gates.follow(event.probed, event.after)
        if self._announcements.may_have_lost:
            self._read_gates(plan)

    def _read_gates(self, plan: Plan) -> None:
        for ssid, state in self.forwarding.sessions.states():
            if probed := sessions.by_ssid(plan.roster).get(ssid):
                self.gates.follow(probed, state.alarms)

    def _survey(self) -> None:
        self._neighbour_events.drain()
        if self._route_events.drain():
            self._reachability.forget()
        if self._device_events.drain():
            self._network = network.survey(self._netlink)
            self._routes.recount()
            self._reachability.forget()

    def _install(self, plan: Plan) -> None:
        self._survey()
        if self.interfaces.provide_slow_path(plan.config.dataplane, self._network):
            self._survey()
        slow, seen = self.interfaces.slow_path, self._network
        slow_index = slow.index if slow else 0
        subjects = plan.config.srv6.local_sid, plan.config.srv6.locator, plan.policies
        self._routes.replace(routes.wanted(*subjects, plan.next_hops, seen, slow))
        hops = reachability.first_hops(*subjects, plan.config.mpls.local_label)
        unreachable = self._reachability.faults(hops, seen, slow_index)
        self.faults = self.gates.faults(plan.roster, unreachable)
        self._linux_mpls.follow(plan, seen, self.faults)
        if plan.config.mpls.local_label:
            adjacency.resolve(self._netlink, plan.next_hops, seen)
        adjacencies = self._routes.tables[routes.ADJACENCIES]
        hook = self.interfaces.slow_path_hook
        self.forwarding.write(
            plan,
            seen,
            self.faults,
            slow_path=slow_index,
            slow_path_hook=hook.index if hook else 0,
            adjacency_table=adjacencies,
        )
        self.interfaces.attach(plan.config.dataplane, seen)
        self._in_force = plan

    def _require_new_attachments(self, config: Config) -> None:
        """A commit answers for the attachments that it changes; state reports on the others."""
        if self.settled is None:
            return
        old, new = self.settled.config.dataplane, config.dataplane
        if failures := [
            Finding(DATAPLANE.entry("interface", "name", name), outcome.error)
            for name, outcome in self.interfaces.attachments.items()
            if outcome.error
            and (old.backend, old.interface.get(name)) != (new.backend, new.interface[name])
        ]:
            raise Refusal(failures)


def remove(instance: str, netns: str | None) -> None:
    """Detach and unpin everything of an instance, and remove its routes and devices."""
    pins = pin_dir(instance)
    for link in pins.glob("links/*"):
        attachment.detach(link)
    if netns is None or (linux.NETNS_DIR / netns).exists():
        with linux.netns(netns), IPRoute() as netlink:
            routes.Routes(netlink, instance).replace(set())
            if pins.exists():
                LinuxMpls(netlink).withdraw()
            slow_path.remove(netlink, instance)
    if pins.exists():
        shutil.rmtree(pins)
