"""Keeps a ticker process running for as long as there is anything to probe."""

import logging
import subprocess
import sys
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

from psid_agent.daemon.stamp.authentication import Signer
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.stamp.ticker import Schedule
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.stamp import Sessions
from psid_agent.model.config import TimestampFormat

log = logging.getLogger(__name__)


class Sender:
    def __init__(self, key_dir: Path) -> None:
        self.key_files = KeyFiles(key_dir)
        self._ticker: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._schedule: Schedule | None = None

    def follow(self, node: Node) -> None:
        """Call on the dataplane's thread."""
        if (plan := node.settled) is None:
            return
        self.key_files.follow(plan.config.stamp.profile)
        schedule = _schedule(plan.sessions, self.key_files, self.key_files.keys)
        if self._ticker and (status := self._ticker[0].poll()) is not None:
            log.error("the STAMP ticker ended with status %d; starting another", status)
            self.close()
        if schedule is None:
            self.close()
        elif schedule is not self._schedule:
            self._ticker = self._ticker or _start(node.programs)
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


def _start(programs: Programs) -> tuple[subprocess.Popen[bytes], Connection]:
    fds = [
        *(programs.programs[name].fd for name in ("psid_tick", "psid_verified")),
        *(programs.maps[name].fd for name in ("probe_states", "unverified")),
    ]
    theirs, ours = Pipe(duplex=False)
    command = [sys.executable, "-P", "-m", "psid_agent.daemon.stamp.ticker", *map(str, fds)]
    with theirs:
        ticker = subprocess.Popen(
            command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, pass_fds=fds
        )
    return ticker, ours


@cached
def _schedule(sessions: Sessions, files: KeyFiles, _keys: object) -> Schedule | None:
    """A session that lacks its key is left out. `_keys` ends the caching when a file has changed."""
    by_interval: dict[int, list[int]] = {}
    signers = {}
    for ssid, each in sorted(sessions.by_ssid.items()):
        profile = each.probe.profile
        if files.lacks_key(profile):
            continue
        by_interval.setdefault(profile.interval, []).append(ssid)
        if key := files.key(profile):
            is_ntp = profile.timestamp.format is TimestampFormat.NTP
            signers[ssid] = Signer(key, profile.t2_offset, is_ntp)
    return (by_interval, signers) if by_interval else None
