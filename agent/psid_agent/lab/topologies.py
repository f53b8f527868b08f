"""The networks that the files in examples/ are written for."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from psid_agent import shipped
from psid_agent.lab import agents
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab, Node
from psid_agent.model.reader import Json

LOCATORS = {
    "headend": "2001:db8:a::/48",
    "transit1": "2001:db8:b1::/48",
    "transit2": "2001:db8:b2::/48",
    "egress": "2001:db8:c::/48",
}
CLIENT_SUBNETS = "192.0.2.0/24", "2001:db8:1::/64"
SERVER_SUBNETS = "198.51.100.0/24", "2001:db8:2::/64"


def line(lab: Lab, routers: Sequence[str] = tuple(LOCATORS)) -> None:
    """client - headend - transit1 - transit2 - egress - server"""
    nodes = [lab.router(name, LOCATORS[name]) for name in routers]
    for one, other in pairwise(nodes):
        lab.link(one, other)
    add_hosts(lab)


def diamond(lab: Lab) -> None:
    """The same hosts and ends, joined once through the router north and once through south."""
    headend, north, south, egress = diamond_routers(lab)
    for middle in (north, south):
        lab.link(headend, middle)
        lab.link(middle, egress)
    add_hosts(lab)


def diamond_routers(lab: Lab) -> list[Node]:
    names = "headend", "north", "south", "egress"
    return [lab.router(*each) for each in zip(names, LOCATORS.values(), strict=True)]


def vpn(lab: Lab, tables: Mapping[str, int]) -> None:
    """Each tenant has the host NAME1 at the headend and NAME2 at the egress, all in the same subnets.

    A rule gives each port its tenant's table, since not every kernel has VRF devices.
    """
    ends = [lab.router(name, LOCATORS[name]) for name in ("headend", "egress")]
    lab.link(ends[0], ends[1])
    lab.route_locators()
    for tenant, table in tables.items():
        for site, router, subnets in zip("12", ends, (CLIENT_SUBNETS, SERVER_SUBNETS), strict=True):
            add_site(lab, lab.host(tenant + site), router, subnets, table)


def add_site(lab: Lab, host: Node, router: Node, subnets: Sequence[str], table: int) -> None:
    """Put `host` behind `router` as number 10, with its subnets in a table of their own."""
    lab.attach(host, router, subnets, [10])
    port = router.port(host)
    router.ip(*(f"route add {subnet} dev {port} table {table}" for subnet in subnets))
    for family in ("-4", "-6"):
        router.run("ip", family, "rule", "add", "iif", port, "table", str(table))
        router.run("ip", family, "route", "add", "unreachable", "default", "table", str(table))


def start_example(lab: Lab, example: str, *options: str) -> dict[str, Agent]:
    """Start an agent for each file of an example, and configure it over NETCONF."""
    files = {file.stem: file for file in (shipped.EXAMPLES / example).glob("*.xml")}
    started = {name: lab.agent(lab[name], *options) for name in lab.nodes if name in files}
    agents.start_all(list(started.values()))
    for name, agent in started.items():
        agent.edit(files[name].read_text())
    return started


def read_all(routers: Mapping[str, Agent], select: str) -> dict[str, Json]:
    """The state of each agent, read at the same time.

    An agent's first read starts a process, which can take seconds on a busy machine. So read once
    before any state that expires, as marking periods do.
    """
    with ThreadPoolExecutor() as pool:
        states = pool.map(lambda agent: agent.state(select), routers.values())
        return dict(zip(routers, states, strict=True))


def add_hosts(lab: Lab) -> None:
    """The core routes locators only, so the hosts reach each other by policies or not at all."""
    lab.attach(lab.host("client"), lab["headend"], CLIENT_SUBNETS, [10])
    lab.attach(lab.host("server"), lab["egress"], SERVER_SUBNETS, [10, 20])
    lab.route_locators()
