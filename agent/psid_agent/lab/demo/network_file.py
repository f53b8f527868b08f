"""The scenario `net`: one file configures a network, and shows where it is cut."""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from psid_agent import shipped
from psid_agent.client.net import description, status
from psid_agent.lab import agents, topologies, traffic
from psid_agent.lab.agents import Agent, Credentials
from psid_agent.lab.demo.stage import expect, say
from psid_agent.lab.flow import Flow
from psid_agent.lab.network import Lab

EXAMPLE = shipped.EXAMPLES / "net/network.yaml"
SERVER = "10.2.0.10"

_PICTURE = """\
           / n1 \\
red1 - pe1        pe2 - red2
           \\ s1 /"""


def build(lab: Lab, *options: str) -> dict[str, Agent]:
    """The example's nodes, links and sites, with an agent on each node, and no configuration."""
    network = description.read(EXAMPLE)
    for node in network.nodes.values():
        lab.router(node.name, str(node.locator))
    for node in network.nodes.values():
        for peer in (lab[port.removeprefix("to-")] for port in node.core):
            if peer not in lab[node.name].neighbours:
                lab.link(lab[node.name], peer)
    lab.route_locators()
    for tenant in network.tenants.values():
        for number, (name, site) in enumerate(tenant.sites.items(), 1):
            host = lab.host(f"{tenant.name}{number}")
            topologies.add_site(
                lab, host, lab[name], list(map(str, site.prefixes)), tenant.table or 0
            )
            lab[name].ip(
                f"link property add dev {lab[name].port(host)} altname {site.interfaces[0]}"
            )
    routers = {name: lab.agent(lab[name], *options) for name in network.nodes}
    agents.start_all(list(routers.values()))
    return routers


def with_addresses(text: str, routers: dict[str, Agent]) -> str:
    return re.sub(r'"(\w+)\.example[:0-9]*"', lambda m: f'"{routers[m[1]].address()}"', text)


def one_file(lab: Lab) -> None:
    say(_PICTURE)
    routers, credentials = build(lab), Credentials(lab.directory)
    out = Path(tempfile.mkdtemp(prefix="psid-demo-"))
    file, page = out / "network.yaml", out / "network.html"
    file.write_text(with_addresses(EXAMPLE.read_text(), routers))
    login = {"identity": credentials.key("admin"), "known_hosts": credentials.known_hosts}
    keys = [f"--{name.replace('_', '-')}={value}" for name, value in login.items()]

    def net(command: str, *options: str) -> str:
        print(f"$ psid net {command} {file.name}", flush=True)
        words = [*agents.PSID, "net", command, str(file), *options]
        result = subprocess.run(words, stdout=subprocess.PIPE, text=True)
        expect(result.returncode == 0, f"`psid net {command}` succeeds")
        return result.stdout.rstrip()

    def await_status(holds: Callable[[status.Status], bool], claim: str) -> None:
        deadline = time.monotonic() + 30
        while not holds(status.read(description.read(file), login)):
            expect(time.monotonic() < deadline, claim)

    def goes_by(way: str) -> Callable[[status.Status], bool]:
        return lambda now: all(
            e.state == "active" and e.is_probed for e in now.legs if e.way == way
        )

    say(file.read_text().partition("\n")[2].rstrip())
    say(net("render", f"--out={out}"))
    say("s1 has no address, so it gets its rendered file by hand.")
    routers["s1"].edit((out / "s1.xml").read_text())
    lines = net("apply", *keys).splitlines()
    say("\n".join([*lines[:5], f"  ... and {len(lines) - 7} more lines", *lines[-2:]]))
    say(net("diff", *keys))
    await_status(goes_by("north"), "both ends take the north path")
    traffic.tcp(lab["red1"], lab["red2"], SERVER, 200_000)

    with Flow(lab["red1"], lab["red2"], SERVER, 500) as flow:
        flow.go_on(1000)
        say(net("show", *keys))
        say("With 500 packets a second running, the link from n1 to pe2 is cut.")
        lab["n1"].ip("link set to-pe2 down")
        await_status(goes_by("south"), "both ends move to the south path")
        flow.go_on(1000)
        say(table := net("show", f"--html={page}", *keys))
    say(f"Of {flow.sent:,} packets, {flow.lost} were lost. The drawing is {page}")
    expect(len(re.findall(r"north +pe[12] +down", table)) == 2, "the north path is shown as down")
    for shown in (table, page.read_text()):
        expect(re.findall(r"Failing link: (\w+ - \w+)", shown) == ["n1 - pe2"], "the cut is found")
