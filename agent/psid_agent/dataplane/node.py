"""One node's dataplane: tables, routes and attachments, changed together or not at all."""

import shutil
from pathlib import Path

from pyroute2 import IPRoute

from psid_agent import linux
from psid_agent.dataplane import attachment, network, slow_path
from psid_agent.dataplane.forwarding import Forwarding, Plan
from psid_agent.dataplane.interfaces import Interfaces
from psid_agent.dataplane.programs import Programs
from psid_agent.dataplane.routes import Routes, wanted_routes
from psid_agent.dataplane.table import Table
from psid_agent.model.config import Config
from psid_agent.model.findings import DATAPLANE, Finding, Refusal
from psid_agent.runtime import host


def pin_dir(instance: str) -> Path:
    return host.bpffs() / "psid-agent" / instance


class Node:
    """Use from one thread, in the node's network namespace.

    `apply` puts a Config into force but destroys nothing, so that `revert` can go back with every
    counter intact. `settle` then removes what is no longer needed.
    """

    def __init__(self, instance: str, max_psids: int) -> None:
        pins = pin_dir(instance)
        self.programs = Programs(pins / "maps", max_psids)
        self.events = network.NetworkEvents()
        self._netlink = IPRoute()
        self.forwarding = Forwarding(self.programs.maps)
        self.interfaces = Interfaces(self._netlink, instance, self.programs, pins / "links")
        self._interface_table = Table("interfaces", self.programs.maps["interfaces"])
        self._routes = Routes(self._netlink, instance)
        self._network = network.survey(self._netlink)
        self.settled: Plan | None = None
        self._in_force: Plan | None = None

    def apply(self, config: Config) -> None:
        """Put `config` into force, or raise and leave the settled one in force."""
        plan = Plan.of(config, self._in_force)
        try:
            self._install(plan)
            self._require_new_interfaces()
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
        self._interface_table.prune()
        if self.settled is None:
            self.programs.take_effect()
        self.forwarding.prune()
        self.settled = self._in_force

    def refresh(self) -> None:
        """Follow the kernel's interfaces and addresses."""
        if self._in_force is None:
            self._survey()
            return
        self._install(self._in_force)
        if self._in_force is self.settled:
            self.interfaces.detach_the_rest()
            self._interface_table.prune()

    def close(self) -> None:
        """Let go. Forwarding goes on."""
        self.events.close()
        self._netlink.close()

    def _survey(self) -> None:
        if self.events.drain():
            self._network = network.survey(self._netlink)

    def _install(self, plan: Plan) -> None:
        self._survey()
        config = plan.config.dataplane
        slow_path = self.interfaces.provide_slow_path(config, self._network)
        self.forwarding.write(plan, self._network, slow_path)
        self._routes.replace(set(wanted_routes(plan.config)))
        self._interface_table.write(self.interfaces.entries(config, self._network))
        self.interfaces.attach(config, self._network)
        # Only now is it known which of them take frames from XDP.
        self._interface_table.write(self.interfaces.entries(config, self._network))
        self._in_force = plan

    def _require_new_interfaces(self) -> None:
        """A commit answers for the interfaces that it adds; state reports on the others."""
        if self.settled is None:
            return
        known = self.settled.config.dataplane.interface
        if failures := [
            Finding(DATAPLANE.entry("interface", "name", name), outcome.error)
            for name, outcome in self.interfaces.attachments.items()
            if outcome.error and name not in known
        ]:
            raise Refusal(failures)


def remove(instance: str, netns: str | None) -> None:
    """Detach and unpin everything of an instance, and remove its routes and devices."""
    pins = pin_dir(instance)
    for link in pins.glob("links/*"):
        attachment.detach(link)
    if netns is None or (linux.NETNS_DIR / netns).exists():
        with linux.netns(netns), IPRoute() as netlink:
            Routes(netlink, instance).replace(set())
            slow_path.remove(netlink, instance)
    if pins.exists():
        shutil.rmtree(pins)
