"""An agent and the processes that it has started."""

from contextlib import suppress
from pathlib import Path


def family(pid):
    found = [pid]
    with suppress(OSError):
        for task in list(Path(f"/proc/{pid}/task").iterdir()):
            with suppress(OSError):
                found += [
                    p for c in (task / "children").read_text().split() for p in family(int(c))
                ]
    return found


def workers(agent):
    """Those that serve a read: the agent's forks, and the read server's."""

    def command(pid):
        with suppress(OSError):
            return Path(f"/proc/{pid}/cmdline").read_bytes()

    members = {pid: line for pid in family(agent.process.pid) if (line := command(pid))}
    parents = {line: pid for pid, line in reversed(members.items())}
    return [pid for pid, line in members.items() if parents[line] != pid]


def megabytes(agent):
    """Of the whole family. A page that several share counts once."""
    total = 0
    for pid in family(agent.process.pid):
        with suppress(OSError, IndexError):
            total += int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return total * 1024 / 1e6


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def ticker_of(agent):
    tasks = Path(f"/proc/{agent.process.pid}/task").glob("*/children")
    children = [int(pid) for task in tasks for pid in task.read_text().split()]
    return [pid for pid in children if "stamp.ticker" in Path(f"/proc/{pid}/cmdline").read_text()]
