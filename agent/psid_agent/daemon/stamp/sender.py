"""Keeps a ticker process running for as long as there is anything to probe."""

import logging
import subprocess
import sys
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from psid_agent.daemon.stamp.ticker import Schedule
from psid_agent.dataplane.ebpf.programs import Programs

log = logging.getLogger(__name__)


class Sender:
    def __init__(self, programs: Programs) -> None:
        self._fds = [
            *(programs.programs[name].fd for name in ("psid_tick", "psid_verified")),
            *(programs.maps[name].fd for name in ("probe_states", "unverified")),
        ]
        self._ticker: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._schedule: Schedule | None = None

    def follow(self, schedule: Schedule | None) -> None:
        if self._ticker and (status := self._ticker[0].poll()) is not None:
            log.error("the STAMP ticker ended with status %d; starting another", status)
            self.close()
        if schedule is None:
            self.close()
        elif schedule is not self._schedule:
            self._ticker = self._ticker or self._start()
            try:
                self._ticker[1].send(schedule)
            except BrokenPipeError:
                return  # the next call finds it dead
            self._schedule = schedule

    def close(self) -> None:
        if self._ticker:
            process, orders = self._ticker
            orders.close()
            process.kill()
            process.wait()
        self._ticker = self._schedule = None

    def _start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        theirs, ours = Pipe(duplex=False)
        command = [
            sys.executable,
            "-P",
            "-m",
            "psid_agent.daemon.stamp.ticker",
            *map(str, self._fds),
        ]
        with theirs:
            return subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, pass_fds=self._fds
            ), ours
