"""How memory and commit time grow with the configuration."""

from collections.abc import Callable
from pathlib import Path

from benchmarks import commits, report
from benchmarks.report import Comparison
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import Lab
from tests.rig.documents import document, numbered_psids, policy, psids
from tests.rig.packets import FAR, NEXT, SOURCE

_ROUNDS = 3


def run() -> None:
    with Lab() as lab:
        agent = lab.agent(lab.router("r"), "--gnmi=127.0.0.1:0").start()
        idle = _megabytes(agent)
        with commits.client(agent) as client:
            levels = []
            for number in range(1200):
                client.commit(
                    document(srv6={"psid": psids(*numbered_psids(1), description=number)})
                )
                levels.append(_megabytes(agent))
            client.commit(commits.table(100_000))
            full = _megabytes(agent)
            times = [
                _tenfold(client, "PSIDs", commits.table, 10_000),
                _tenfold(client, "policies", _policies, 500),
                _tenfold(client, "sessions", lambda count: _policies(count, probed=True), 500),
            ]
    memory = [
        Comparison("idle", [idle], "the limit", [120], at_most=1),
        Comparison("100,000 PSIDs", [full], "the limit", [300], at_most=1),
        Comparison(
            "after 1,000 more commits", levels[-1:], "after 200", levels[199:200], at_most=1.01
        ),
    ]
    report.show("The agent's resident memory", "MB", memory)
    report.show("Ten times the entries", "seconds", times)


def _megabytes(agent: Agent) -> float:
    assert agent.process is not None
    status = Path(f"/proc/{agent.process.pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6


def _policies(count: int, probed: bool = False) -> str:
    names = [f"p{number}" for number in range(count)]
    sessions = [{"name": name, "policy": name, "profile": "usual"} for name in names]
    return str(
        document(
            srv6={"source_address": SOURCE},
            policy=[policy(name, [], [NEXT, FAR]) for name in names],
            stamp={"profile": {"name": "usual"}, "session": sessions} if probed else None,
        )
    )


def _tenfold(
    client: commits.Client, what: str, make: Callable[[int], str], count: int
) -> Comparison:
    times: dict[int, list[float]] = {count: [], 10 * count: []}
    for _ in range(_ROUNDS):
        for size, samples in times.items():
            client.commit(commits.EMPTY)
            samples.append(client.commit(make(size)))
    return Comparison(f"{10 * count:,} {what}", times[10 * count], f"{count:,}", times[count], 12)
