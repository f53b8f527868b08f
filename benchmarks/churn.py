"""The agent beside a full routing table in which routes that it does not use keep changing."""

import itertools
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import failover, report
from benchmarks.report import Comparison
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab, Node
from tests.rig.diamond import Diamond

_ROUTES = 100_000
_CHANGES_PER_TICK, _TICK_SECONDS = 10, 0.01
_SECONDS = 20


def run() -> None:
    with Lab() as lab, Diamond(lab, cables=False) as net:
        agent, node = net.agents["headend"], lab["headend"]
        failover.prepare(net)
        idle = failover.milliseconds(net)
        node.ip(*(f"route add {_route(node, number)}" for number in range(_ROUTES)))
        with _churning(node):
            share = _share_of_a_core(agent)
            busy = failover.milliseconds(net)
    title = f"Beside {_ROUTES:,} routes and 1,000 changes a second"
    report.show(title, "ms", [Comparison("a gated failover", busy, "idle", idle, at_most=2)])
    report.show(title, "cores", [Comparison("the agent", [share], "one core", [1], at_most=0.2)])


def _route(node: Node, number: int) -> str:
    peer = node.neighbours[0]
    return f"3fff:{number >> 16:x}:{number & 0xFFFF:x}::/48 via {peer.link_local} dev {node.port(peer)}"


@contextmanager
def _churning(node: Node) -> Iterator[None]:
    stop = threading.Event()
    commands = (
        f"route {verb} {_route(node, number)}\n"
        for number in range(_ROUTES)
        for verb in ("del", "add")
    )
    with node.inside():
        ip = subprocess.Popen(["ip", "-batch", "-"], stdin=subprocess.PIPE, text=True)

    def feed() -> None:
        for due in itertools.count(time.monotonic(), _TICK_SECONDS):
            if stop.wait(due - time.monotonic()):
                return
            print(
                *itertools.islice(commands, _CHANGES_PER_TICK),
                sep="",
                end="",
                file=ip.stdin,
                flush=True,
            )

    feeder = threading.Thread(target=feed)
    with ip:
        feeder.start()
        try:
            yield
        finally:
            stop.set()
            feeder.join()


def _share_of_a_core(agent: Agent) -> float:
    def seconds() -> float:
        assert agent.process is not None
        fields = Path(f"/proc/{agent.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = seconds()
    time.sleep(_SECONDS)
    return (seconds() - before) / _SECONDS
