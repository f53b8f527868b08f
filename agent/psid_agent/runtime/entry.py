"""Enters a runtime: its /usr is mounted over the host's, for this process and its children only."""

import os
import signal
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from psid_agent import linux, shipped
from psid_agent.errors import PsidError
from psid_agent.runtime import host

VENV = Path("/usr/lib/psid-agent/venv")
SITE = Path("/usr/lib/psid-agent/site")

# Parts of /etc that describe /usr, and parts of /usr that belong to the user.
_FROM_RUNTIME = (Path("/etc/alternatives"), Path("/etc/ld.so.cache"), Path("/usr"))
_FROM_HOST = (Path("/usr/local"), Path("/usr/src"))
_GROUPS = Path("/etc/group")


@dataclass(frozen=True)
class Runtime:
    """A Debian root and a Python environment made for it."""

    root: Path
    venv: Path

    def execute(self, command: Sequence[str]) -> NoReturn:
        """Replace this process with `command`, run inside the runtime."""
        _prepare_lasting_mounts()
        self.enter()
        execute(command)

    def enter(self) -> None:
        """Move this process into the runtime. Only an exec should follow."""
        linux.unshare_mounts()
        _stop_propagation(self.root, _GROUPS, *_FROM_RUNTIME)
        for path in _FROM_HOST:
            _bind(path, self._inside(path))
        _bind(self.venv, self._inside(VENV))
        site = self._inside(SITE)
        linux.mount("tmpfs", site, "tmpfs", data="mode=755")
        _expose_package(site)
        _add_sysrepo_group(site)
        for path in _FROM_RUNTIME:
            _bind(self._inside(path), path)
        # Set-up compiles no bytecode, so without a cache every start would take twice as long.
        for name in ("PYTHONHOME", "PYTHONPATH", "VIRTUAL_ENV", "PYTHONDONTWRITEBYTECODE"):
            os.environ.pop(name, None)
        os.environ["PATH"] = f"{VENV}/bin:/usr/sbin:/usr/bin:{os.environ.get('PATH', os.defpath)}"
        os.putenv("LC_ALL", "C.UTF-8")  # the only locale the runtime has

    def _inside(self, path: Path) -> Path:
        return self.root / path.relative_to("/")


def execute(command: Sequence[str]) -> NoReturn:
    """Replace this process with `command`."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and that would be inherited
    try:
        os.execvp(command[0], list(command))
    except OSError as error:
        raise PsidError(f"cannot run {command[0]!r}: {error.strerror}") from None


def _prepare_lasting_mounts() -> None:
    """Make BPF pins and network namespaces created inside the runtime land on the host."""
    host.bpffs()
    linux.NETNS_DIR.mkdir(parents=True, exist_ok=True)
    if linux.NETNS_DIR not in linux.mounts():  # the first `ip netns add` does the same
        _bind(linux.NETNS_DIR, linux.NETNS_DIR)
    linux.mount("none", linux.NETNS_DIR, flags=linux.MS_SHARED | linux.MS_REC)


def _stop_propagation(*paths: Path) -> None:
    """Keep what is mounted at or below `paths` from the host. Other mounts stay shared."""
    targets = [path.resolve() for path in paths]
    for point in linux.mounts():
        if any(t.is_relative_to(point) or point.is_relative_to(t) for t in targets):
            linux.mount("none", point, flags=linux.MS_SLAVE)


def _expose_package(site: Path) -> None:
    """Make this package importable, but none of the host's others, built for another Python."""
    link = site / shipped.PACKAGE.name
    if shipped.IS_CHECKOUT:
        link.symlink_to(shipped.PACKAGE)
    else:  # it may be installed under the /usr that is about to be hidden
        link.mkdir()
        _bind(shipped.PACKAGE, link)


def _add_sysrepo_group(scratch: Path) -> None:
    """libsysrepo gives its files to a group of that name. Make it another name for root's."""
    groups = _GROUPS.read_text().splitlines()
    if not any(line.startswith("sysrepo:") for line in groups):
        (scratch / "group").write_text("\n".join([*groups, "sysrepo:x:0:", ""]))
        _bind(scratch / "group", _GROUPS)


def _bind(source: Path, target: Path) -> None:
    if source.exists() and target.exists():
        linux.mount(source, target, flags=linux.MS_BIND | linux.MS_REC)
        if target != linux.NETNS_DIR:
            linux.mount("none", target, flags=linux.MS_SLAVE | linux.MS_REC)
