"""Commit times, beside sysrepo with no subscriber."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks import report
from benchmarks.report import Comparison
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from tests.rig.documents import document, numbered_psids, psids

_ROUNDS = 7
EMPTY = document().replace(">", ' nc:operation="replace">', 1)


class Client:
    """A sysrepo client of one agent's datastore, in a process of its own."""

    def __init__(self, agent: Agent, process: subprocess.Popen[str]) -> None:
        self._file = agent.instance.state_dir.with_suffix(".xml")
        self._process = process

    def commit(self, xml: str) -> float:
        self._file.write_text(xml)
        return self._ask(str(self._file))

    def read(self) -> float:
        return self._ask("read")

    def _ask(self, line: str) -> float:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        print(line, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


@contextmanager
def client(agent: Agent) -> Iterator[Client]:
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.committer"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | agent.instance.sysrepo_environment,
    ) as process:
        yield Client(agent, process)


def table(count: int) -> str:
    return str(document(srv6={"psid": psids(*numbered_psids(count))}))


def run() -> None:
    with Lab() as lab:
        agent, bare = (lab.agent(lab.router(name)).start() for name in ("agent", "bare"))
        bare.stop()  # it has installed the module, and leaves a sysrepo with no subscriber
        with client(agent) as ours, client(bare) as floor:
            comparisons = [
                _compare("10,000 PSIDs", ours, floor, [table(10_000)] * 3 * _ROUNDS, EMPTY, 2),
                _compare("100,000 PSIDs", ours, floor, [table(100_000)] * _ROUNDS, EMPTY, 2),
            ]
            edits = [
                document(srv6={"psid": psids(numbered_psids(1)[0], description=f"edit {n}")})
                for n in range(_ROUNDS)
            ]
            comparisons.append(_compare("one leaf of 100,000", ours, floor, edits, None, 1.3))
    report.show("Commits", "seconds", comparisons)


def _compare(
    what: str, ours: Client, floor: Client, edits: list[str], reset: str | None, target: float
) -> Comparison:
    times: dict[Client, list[float]] = {ours: [], floor: []}
    for edit in edits:
        for each, samples in times.items():
            if reset:
                each.commit(reset)
            samples.append(each.commit(edit))
    return Comparison(what, times[ours], "no subscriber", times[floor], at_most=target)
