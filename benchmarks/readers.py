"""Failover, commits and memory while six clients read 100,000 PSIDs in a loop."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any

from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2

from benchmarks import commits, failover, report
from benchmarks.report import Comparison, timed
from psid_agent import remote
from psid_agent.lab import collector
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from tests.rig import processes
from tests.rig.diamond import Diamond
from tests.rig.documents import document, numbered_psids, psids
from tests.rig.raw_netconf import RawClient, rpc
from tests.rig.waiting import eventually

_PSIDS = "/path-segment/srv6/psid"
_ONE = numbered_psids(500)[-1]
_ROUNDS = 7
_numbers = count()


def run() -> None:
    with Lab() as lab, Diamond(lab, cables=False) as net:
        agent = net.agents["headend"]
        failover.prepare(net)
        agent.edit(commits.table(100_000))
        idle = _measure(net, agent)
        with _peak_memory(agent) as peak, _readers(agent) as reads:
            busy = _measure(net, agent)
    limits = {"a gated failover": 2, "a small commit": 3}
    times = [Comparison(what, busy[what], "idle", idle[what], limits.get(what)) for what in idle]
    report.show(f"Beside six readers, who read all {reads.value} times", "ms", times)
    memory = Comparison("the agent and its workers", [max(peak)], "the limit", [800], at_most=1)
    report.show("Peak memory beside six readers", "MB", [memory])


def _measure(net: Diamond, agent: Agent) -> dict[str, list[float]]:
    def rounds(action: Callable[[], object]) -> list[float]:
        return [1000 * timed(action) for _ in range(_ROUNDS)]

    def commit() -> None:
        edit = document(srv6={"psid": psids(_ONE, description=next(_numbers))})
        session.edit_config(remote.as_edit(edit), target="running")

    with agent.connect() as session, collector.stub(agent) as stub:
        return {
            "a gated failover": failover.milliseconds(net),
            "a small commit": rounds(commit),
            "one PSID by gNMI": rounds(partial(collector.get, stub, f"{_PSIDS}[id={_ONE}]")),
            "one PSID by NETCONF": rounds(
                partial(remote.read_xml, session, f"<srv6><psid><id>{_ONE}</id></psid></srv6>")
            ),
        }


@contextmanager
def _peak_memory(agent: Agent) -> Iterator[list[float]]:
    samples, stop = [], threading.Event()

    def watch() -> None:
        while not stop.wait(0.25):
            samples.append(processes.megabytes(agent))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        stop.set()
        watcher.join()


@contextmanager
def _readers(agent: Agent) -> Iterator[Any]:
    """Gives the number of their reads. They are several users, and can fill the budget."""
    spawner = multiprocessing.get_context("spawn")
    reads = spawner.Value("i")
    twin = Agent(agent.instance.state_dir, agent.netns, agent.credentials)
    twin.listeners = agent.listeners
    clients = [
        spawner.Process(target=_read, args=(how, twin, reads), daemon=True)
        for how in (_netconf, _gnmi) * 3
    ]
    for client in clients:
        client.start()
    try:
        eventually(lambda: reads.value >= 2, 120)
        yield reads
        assert all(client.is_alive() for client in clients)
    finally:
        for client in clients:
            client.kill()
            client.join()


def _read(how: Callable[[Agent], Iterator[None]], agent: Agent, reads: Any) -> None:
    os.nice(19)  # real clients run on other machines
    for _ in how(agent):
        reads.value += 1


def _netconf(agent: Agent) -> Iterator[None]:
    request = rpc(f"<get><filter>{document(srv6={'psid': ''})}</filter></get>")
    with RawClient(agent, version="1.0") as client:
        client.greet().channel.settimeout(300)
        while True:
            client.channel.sendall(client.frame(request))
            size, tail = 0, b""
            while not tail.endswith(b"]]>]]>"):
                block = client.channel.recv(1 << 20)
                size, tail = size + len(block), tail[-6:] + block
            assert size > 10_000_000
            yield


def _gnmi(agent: Agent) -> Iterator[None]:
    wanted = {
        "mode": "ONCE",
        "encoding": "PROTO",
        "subscription": [{"path": gnmi_path_generator(_PSIDS)}],
    }
    with collector.stub(agent, f"collector-{os.getpid()}") as stub:
        while True:
            replies = stub.Subscribe(iter([gnmi_pb2.SubscribeRequest(subscribe=wanted)]))
            assert sum(len(each.update.update) for each in replies) > 400_000
            yield
