"""The one thread that changes the dataplane. It lives in the node's network namespace."""

import logging
import math
import os
import queue
import select
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from psid_agent import linux
from psid_agent.dataplane.node import Node
from psid_agent.errors import PsidError

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

# Events come in bursts, and a look after each one would starve commits.
_QUIET_SECONDS = 0.02


class Worker:
    def __init__(
        self,
        netns: str | None,
        create: Callable[[], Node],
        observers: Sequence[Callable[[Node], None]],
    ) -> None:
        self.observers = list(observers)
        self._jobs: queue.SimpleQueue[tuple[Callable[[Node], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._doorbell = os.eventfd(0, os.EFD_CLOEXEC)
        self._last_failure = ""
        created: Future[Node] = Future()
        self._thread = threading.Thread(
            target=self._work, args=(netns, create, created), name="dataplane", daemon=True
        )
        self._thread.start()
        self.node = created.result()  # other threads may read from it, but not change it

    def call(self, job: Callable[[Node], _Result]) -> _Result:
        """Run `job` on the dataplane's thread, and wait for it."""
        outcome: Future[_Result] = Future()
        self._jobs.put((job, outcome))
        os.eventfd_write(self._doorbell, 1)
        return outcome.result()

    def close(self) -> None:
        self._jobs.put(None)
        os.eventfd_write(self._doorbell, 1)
        self._thread.join()
        os.close(self._doorbell)

    def _work(self, netns: str | None, create: Callable[[], Node], created: Future[Node]) -> None:
        try:
            linux.join_netns(netns)
            node = create()
        except BaseException as error:
            created.set_exception(error)
            return
        created.set_result(node)
        due = time.monotonic()
        while True:
            wait = max(due - time.monotonic(), 0)
            ready, _, _ = select.select([self._doorbell, *node.event_fds], [], [], wait)
            if self._doorbell in ready and not self._run_jobs(node):
                node.close()
                return
            if (
                ready != [self._doorbell]
                or node.events
                or node.is_behind
                or time.monotonic() >= due
            ):
                self._refresh(node)
                if node.is_behind and not self._last_failure:
                    due = -math.inf
                    continue
                select.select([self._doorbell, node.event_fds[0]], [], [], _QUIET_SECONDS)
                due = node.next_due

    def _run_jobs(self, node: Node) -> bool:
        """Run the jobs that wait. False means that it is time to stop."""
        os.eventfd_read(self._doorbell)
        while not self._jobs.empty():
            if (item := self._jobs.get()) is None:
                return False
            job, outcome = item
            try:
                outcome.set_result(job(node))
            except BaseException as error:
                outcome.set_exception(error)
        return True

    def _refresh(self, node: Node) -> None:
        try:
            node.refresh()
            for observe in self.observers:
                observe(node)
            self._last_failure = ""
        except Exception as error:  # the next round tries again
            if str(error) != self._last_failure:
                unexpected = not isinstance(error, PsidError)
                log.error("cannot follow a change in the network: %s", error, exc_info=unexpected)
            self._last_failure = str(error)
