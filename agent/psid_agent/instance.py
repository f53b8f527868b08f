"""Where one agent keeps its things. All of it follows from the state directory."""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from psid_agent.errors import PsidError

DEFAULT_STATE_DIR = Path("/var/lib/psid-agent")
FORMAT = 1

_RUN_DIR = Path("/run/psid-agent")


@dataclass(frozen=True)
class Instance:
    """One agent: what lasts is under `state_dir`, and what ends with a reboot under `run_dir`."""

    state_dir: Path

    @property
    def name(self) -> str:
        """Tells this agent's pins, devices and routes from another's."""
        return hashlib.sha256(bytes(self.state_dir.resolve())).hexdigest()[:7]

    @property
    def run_dir(self) -> Path:
        return _RUN_DIR / self.name

    @property
    def repository(self) -> Path:
        """sysrepo's YANG modules and startup datastore."""
        return self.state_dir.resolve() / "sysrepo"

    @property
    def shared_memory(self) -> Path:
        """sysrepo's locks, subscriptions and running datastore."""
        return self.run_dir / "sysrepo"

    @property
    def socket(self) -> Path:
        """Where local commands speak NETCONF to the agent."""
        return self.run_dir / "netconf.sock"

    @property
    def unconfirmed(self) -> Path:
        """What running held before a confirmed commit that is under way."""
        return self.run_dir / "before-confirmed-commit.json"

    @property
    def host_key(self) -> Path:
        return self.state_dir / "ssh_host_ed25519_key"

    @property
    def tls(self) -> Path:
        return self.state_dir / "tls"

    @property
    def keys(self) -> Path:
        """The operator's STAMP key files, and nothing of the agent's."""
        return self.state_dir / "keys"

    @property
    def sysrepo_environment(self) -> dict[str, str]:
        return {
            "SYSREPO_REPOSITORY_PATH": str(self.repository),
            "SYSREPO_SHM_DIR": str(self.shared_memory),
        }

    @property
    def netns(self) -> str | None:
        """The network namespace that the dataplane was last put in."""
        record = self.run_dir / "netns"
        return record.read_text() if record.exists() else None

    def record_netns(self, name: str | None) -> None:
        if name is None:
            (self.run_dir / "netns").unlink(missing_ok=True)
        else:
            write_private(self.run_dir / "netns", name.encode())

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep every other agent off this instance."""
        self.run_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (self.run_dir / "lock").open("a+") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.seek(0)
                raise PsidError(
                    f"an agent (process {lock.read()}) is already running on {self.state_dir}"
                ) from None
            lock.truncate(0)
            print(os.getpid(), end="", file=lock, flush=True)
            yield

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Prepare the state directory, make its keys and data private, and hold it.

        `claimed` cannot see an agent that has another /run or another path here, as in a container.
        """
        self.prepare()
        directory = os.open(self.state_dir, os.O_RDONLY)
        try:
            try:
                fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PsidError(f"an agent is already running on {self.state_dir}") from None
            # A copy or a restored backup may have lost its modes.
            for part in filter(Path.exists, (self.repository, self.tls, self.host_key)):
                if (mode := part.stat().st_mode) & 0o077:
                    part.chmod(mode & 0o700)
            with suppress(FileExistsError):
                self.keys.mkdir(mode=0o700)
            yield
        finally:
            os.close(directory)

    def agent_pid(self) -> int | None:
        """The process that has claimed this instance, if one has."""
        try:
            with (self.run_dir / "lock").open() as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except FileNotFoundError:
            pass
        except BlockingIOError:
            return int((self.run_dir / "lock").read_text() or 0) or None
        return None

    def prepare(self) -> None:
        """Create the state directory, or check that this release can read it."""
        self.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        marker = self.state_dir / "format.json"
        if not marker.exists():
            write_private(marker, json.dumps({"format": FORMAT}).encode() + b"\n")
        try:
            found = json.loads(marker.read_text())["format"]
        except (ValueError, KeyError, TypeError):
            raise PsidError(f'{marker} is damaged; it should hold {{"format": N}}') from None
        if found != FORMAT:
            raise PsidError(
                f"{self.state_dir} has format {found!r}, and this release reads format {FORMAT}"
            )


def write_private(path: Path, content: bytes) -> None:
    """Write a file for its owner alone. A crash leaves either the old content or the new."""
    partial = path.with_name(f"{path.name}.partial")
    with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
