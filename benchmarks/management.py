"""NETCONF beside netopeer2-server, and gNMI beside sysrepo's own read."""

from functools import partial
from typing import Any

from benchmarks import commits, report
from benchmarks.report import Comparison, timed
from psid_agent import remote
from psid_agent.lab import collector
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from tests.rig import netopeer2
from tests.rig.documents import numbered_psids

_ROUNDS = 5
_PSIDS = "/path-segment/srv6/psid"


def run() -> None:
    with Lab() as lab:
        agent = lab.agent(lab.router("r"), collector.LISTEN).start()
        report.show("gNMI Get, over TLS", "seconds", _gnmi(agent))
        if netopeer2.find("netopeer2-server"):
            report.show("edit-config from ncclient", "seconds", _netconf(lab, agent))
        else:
            print(
                "netopeer2-server is not installed, so there is nothing to compare NETCONF with.\n"
            )


def _gnmi(agent: Agent) -> list[Comparison]:
    one: dict[int, list[float]] = {}
    with collector.stub(agent) as stub, commits.client(agent) as client:
        read_one = partial(collector.get, stub, f"{_PSIDS}[id={numbered_psids(500)[-1]}]")
        for count in (1_000, 100_000):
            client.commit(commits.table(count))
            one[count] = [timed(read_one) for _ in range(60)][10:]
        read_all = partial(collector.get, stub, f"{_PSIDS}/counters", "JSON_IETF")
        rounds = [(timed(read_all), client.read()) for _ in range(_ROUNDS)]
    ours, floor = zip(*rounds, strict=True)
    return [
        Comparison("counters of 100,000 PSIDs", ours, "sysrepo, their config", floor, at_most=3),
        Comparison("one PSID of 100,000", one[100_000], "one of 1,000", one[1_000], at_most=2),
    ]


def _netconf(lab: Lab, agent: Agent) -> list[Comparison]:
    """The servers take turns, each in front of an agent like the other's."""
    twin = lab.agent(lab.router("twin"), "--netconf=external").start()
    comparisons = []
    with netopeer2.Server(twin, ["admin"]), agent.connect() as ours, twin.connect() as theirs:
        for count, rounds in ((10_000, 3 * _ROUNDS), (100_000, _ROUNDS)):
            table = remote.as_edit(commits.table(count))
            times = [
                [_edit_time(session, table) for session in (ours, theirs)] for _ in range(rounds)
            ]
            builtin, peer = zip(*times, strict=True)
            comparisons.append(
                Comparison(f"{count:,} PSIDs", builtin, "netopeer2", peer, at_most=1.2)
            )
    return comparisons


def _edit_time(session: Any, table: str) -> float:
    session.edit_config(remote.as_edit(commits.EMPTY), target="running")
    return timed(partial(session.edit_config, table, target="running"))
