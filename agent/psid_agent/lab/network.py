"""Hosts and routers in network namespaces, joined by veth pairs."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from psid_agent import linux
from psid_agent.errors import PsidError
from psid_agent.lab.agents import Agent, Credentials

LABS = Path("/run/psid-agent/labs")
CORE_MTU = 2000  # room for the deepest encapsulation around a host's 1500 bytes


@dataclass(eq=False)
class Node:
    """Its interface towards a neighbour is `to-<neighbour>`, with the address fe80::<number>."""

    name: str
    netns: str
    number: int
    is_router: bool
    locator: str | None = None
    neighbours: list["Node"] = field(default_factory=list, repr=False)

    @property
    def link_local(self) -> str:
        return f"fe80::{self.number:x}"

    def port(self, neighbour: "Node") -> str:
        return f"to-{neighbour.name}"

    def mac(self, neighbour: "Node") -> str:
        return f"02:00:00:00:{self.number:02x}:{neighbour.number:02x}"

    def inside(self) -> AbstractContextManager[None]:
        """Sockets opened and processes started in this block belong to the node."""
        return linux.netns(self.netns)

    def run(self, *command: str, text: str = "") -> str:
        with self.inside():
            return _run(command, text)

    def ip(self, *commands: str) -> str:
        return self.run("ip", "-batch", "-", text="\n".join(commands) + "\n")

    def sysctl(self, name: str, value: int) -> None:
        with self.inside():
            Path("/proc/sys/net", name).write_text(str(value))

    def plug(self, port: str, peer: "Node", peer_port: str) -> None:
        # With its MAC address from the start, since an agent may attach at once.
        far_end = f"{peer_port} address {peer.mac(self)} netns {peer.netns}"
        self.ip(f"link add {port} address {self.mac(peer)} type veth peer {far_end}")
        # XDP on a veth loses a checksum that was left to the "hardware", and takes frames from XDP
        # only while its peer has GRO on.
        for node, end in ((self, port), (peer, peer_port)):
            node.run("ethtool", "-K", end, "tx", "off", "gro", "on", "txvlan", "off")

    def route(self, prefix: str, via: "Node") -> None:
        self.ip(f"route replace {prefix} via inet6 {via.link_local} dev {self.port(via)}")


class Lab:
    """All of a lab is named in its directory, so that another process can remove it."""

    def __init__(self, directory: Path | None = None) -> None:
        LABS.mkdir(parents=True, exist_ok=True)
        self.directory = directory or Path(tempfile.mkdtemp(prefix="", dir=LABS))
        self.nodes: dict[str, Node] = {}
        self._agents: dict[str, Agent] = {}
        self._prefix = f"psid-{self.directory.name}-"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def __getitem__(self, name: str) -> Node:
        return self.nodes[name]

    def host(self, name: str) -> Node:
        return self._add(name, is_router=False)

    def router(self, name: str, locator: str | None = None) -> Node:
        """A router with a locator has that prefix's ::1 on its loopback."""
        node = self._add(name, is_router=True)
        node.sysctl("ipv4/ip_forward", 1)
        node.sysctl("ipv6/conf/all/forwarding", 1)
        if locator:
            node.locator = locator
            node.ip(f"address add {locator.partition('/')[0]}1/128 dev lo")
        return node

    def link(
        self, one: Node, other: Node, mtu: int = CORE_MTU, through: Node | None = None
    ) -> None:
        """With `through`, each end is plugged into that node, and the rest is up to the caller."""
        if through is None:
            one.plug(one.port(other), other, other.port(one))
        for node, peer in ((one, other), (other, one)):
            node.neighbours.append(peer)
            port = node.port(peer)
            if through:
                node.plug(port, through, through.port(node))
                options = f"mtu {mtu} gro_max_size 0 addrgenmode none"  # GRO must merge nothing
                through.ip(f"link set {through.port(node)} {options} up")
            node.ip(
                f"link set {port} address {node.mac(peer)} mtu {mtu} addrgenmode none",
                f"address add {node.link_local}/64 dev {port}",
                f"link set {port} up",
            )

    def attach(
        self, host: Node, router: Node, subnets: Sequence[str], numbers: Sequence[int]
    ) -> None:
        """Put `host` behind `router`, which is number 1 in each subnet. The host has `numbers`."""
        self.link(host, router, mtu=1500)
        for subnet in subnets:
            stem, _, length = subnet.partition("/")
            stem = stem.removesuffix("0")
            router.ip(f"address add {stem}1/{length} dev {router.port(host)}")
            host.ip(
                *(f"address add {stem}{n}/{length} dev {host.port(router)}" for n in numbers),
                f"route add default via {stem}1",
            )

    def route_locators(self) -> None:
        """Give each router shortest paths to the others' locators, as an IGP would."""
        for target in self.nodes.values():
            if target.locator is None:
                continue
            reached = [target]
            for node in reached:
                for peer in node.neighbours:
                    if peer.is_router and peer not in reached:
                        reached.append(peer)
                        peer.route(target.locator, via=node)

    def agent(self, node: Node, *options: str) -> Agent:
        """The node's agent, not started yet."""
        credentials = Credentials(self.directory)
        agent = Agent(self.directory / node.name, node.netns, credentials, options)
        self._agents[node.name] = agent
        return agent

    def remove(self) -> None:
        with linux.uninterrupted():  # a second Ctrl-C must not leave half a lab behind
            for state_dir in filter(Path.is_dir, self.directory.iterdir()):
                netns = self._prefix + state_dir.name
                agent = self._agents.get(state_dir.name)
                (agent or Agent(state_dir, netns, Credentials(self.directory))).remove()
            for namespace in linux.NETNS_DIR.glob(f"{self._prefix}*"):
                _run(["ip", "netns", "delete", namespace.name])
            shutil.rmtree(self.directory)

    def _add(self, name: str, is_router: bool) -> Node:
        node = self.nodes[name] = Node(name, self._prefix + name, len(self.nodes) + 1, is_router)
        _run(["ip", "netns", "add", node.netns])
        for scope in ("all", "default"):
            node.sysctl(f"ipv6/conf/{scope}/accept_dad", 0)
            node.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
        node.ip("link set lo up")
        return node


def _run(command: Sequence[str], text: str = "") -> str:
    result = subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)
    if result.returncode != 0:
        raise PsidError(f"`{' '.join(command)}` failed: {text}{result.stderr.strip()}")
    return result.stdout
