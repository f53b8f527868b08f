"""Sessions to all of a network's agents, used in parallel."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ncclient import NCClientError
from ncclient.operations import RPCError

from psid_agent.client import sessions
from psid_agent.client.net.description import Network
from psid_agent.errors import PsidError

_Result = TypeVar("_Result")

_AT_ONCE = 32


class Fleet:
    def __init__(self) -> None:
        self.sessions: dict[str, Any] = {}
        self.unreachable: dict[str, str] = {}

    def attempt(
        self,
        job: Callable[[str], _Result],
        names: Iterable[str] | None = None,
        at_once: int | None = _AT_ONCE,
    ) -> tuple[dict[str, _Result], dict[str, str]]:
        """By node, what `job` returned, and why it failed."""
        results, failures = {}, {}
        with ThreadPoolExecutor(at_once or len(self.sessions) or 1) as pool:
            jobs = {n: pool.submit(job, n) for n in (self.sessions if names is None else names)}
        for name, future in jobs.items():
            try:
                results[name] = future.result()
            except RPCError as error:
                failures[name] = sessions.describe(error)
            except (PsidError, NCClientError, OSError) as error:
                failures[name] = str(error)
        return results, failures

    def each(
        self, job: Callable[[str], _Result], names: Iterable[str] | None = None
    ) -> dict[str, _Result]:
        results, failures = self.attempt(job, names)
        require_none(failures)
        return results


def require_none(failures: Mapping[str, str]) -> None:
    if failures:
        raise PsidError("\n".join(f"{name}: {reason}" for name, reason in failures.items()))


@contextmanager
def connected(network: Network, login: Mapping[str, Any]) -> Iterator[Fleet]:
    """To each node that has an address. `login` holds keywords for a Target."""
    stacks = {name: ExitStack() for name, node in network.nodes.items() if node.address}

    def connect(name: str) -> Any:
        address = network.nodes[name].address
        place: dict[str, Any] = {"state_dir" if isinstance(address, Path) else "address": address}
        return stacks[name].enter_context(sessions.connect(sessions.Target(**place, **login)))

    fleet = Fleet()
    try:
        fleet.sessions, fleet.unreachable = fleet.attempt(connect, stacks)
        yield fleet
    finally:
        fleet.attempt(lambda name: stacks[name].close(), stacks)
