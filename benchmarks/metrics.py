"""A scrape of 100,000 PSIDs beside the gNMI read, and commits and failover during scrapes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import count

from benchmarks import commits, failover, report
from benchmarks.report import Comparison, timed
from psid_agent import remote
from psid_agent.lab import collector
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from tests.rig.diamond import Diamond
from tests.rig.documents import document, numbered_psids, psids

_ROUNDS = 5
_numbers = count()


def run() -> None:
    with Lab() as lab, Diamond(lab, cables=False) as net:
        agent = net.agents["headend"]
        agent.stop()
        agent.options.append("--metrics=127.0.0.1:0")
        agent.start()
        failover.prepare(net)
        agent.edit(commits.table(100_000))
        with collector.stub(agent) as stub:
            get = partial(collector.get, stub, "/path-segment/srv6/psid")
            ways = {"scrape": partial(timed, partial(_scrape, agent)), "gNMI": partial(timed, get)}
            reads = report.in_turns(_ROUNDS, ways)
        idle = _measure(net, agent)
        with _scraping(agent):
            busy = _measure(net, agent)
    scrape = Comparison("a scrape", reads["scrape"], "a gNMI Get", reads["gNMI"], at_most=1)
    report.show("100,000 PSIDs", "seconds", [scrape])
    times = [Comparison(what, busy[what], "idle", idle[what], at_most=2) for what in idle]
    report.show("During scrapes", "ms", times)


def _scrape(agent: Agent) -> None:
    connection = HTTPConnection(*agent.address("metrics"))
    connection.request("GET", "/metrics")
    body = connection.getresponse().read()
    assert body.count(b"\npsid_packets_total{") >= 100_000, body[:200]
    connection.close()


def _measure(net: Diamond, agent: Agent) -> dict[str, list[float]]:
    one = numbered_psids(1)[0]

    def commit() -> None:
        edit = document(srv6={"psid": psids(one, description=next(_numbers))})
        session.edit_config(remote.as_edit(edit), target="running")

    with agent.connect() as session:
        return {
            "a gated failover": failover.milliseconds(net),
            "a small commit": [1000 * timed(commit) for _ in range(_ROUNDS)],
        }


@contextmanager
def _scraping(agent: Agent) -> Iterator[None]:
    stop = threading.Event()

    def scrape() -> None:
        while not stop.is_set():
            _scrape(agent)

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        yield
    finally:
        stop.set()
        scraper.join()
