"""Builds a runtime once. Each layer is made under a lock and renamed into place when whole."""

import fcntl
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from psid_agent import linux
from psid_agent.errors import PsidError
from psid_agent.runtime.entry import SITE, VENV, Runtime
from psid_agent.runtime.recipe import DEV, SUITE, Recipe, cache_dir

# sysrepo and its libyang are in backports, which lives on the same mirror as the suite.
_USE_BACKPORTS = f"""
sed -n '1s/ {SUITE} / {SUITE}-backports /p' "$1/etc/apt/sources.list" \\
    > "$1/etc/apt/sources.list.d/backports.list"
printf 'Package: src:libyang src:sysrepo\\nPin: release n={SUITE}-backports\\nPin-Priority: 990\\n' \\
    > "$1/etc/apt/preferences.d/sysrepo"
"""
_HOST_APT_OPTIONS = ("http", "https", "Check-Date", "Check-Valid-Until", "Retries")
_PSID_SCRIPT = f"#!{VENV}/bin/python3 -P\nfrom psid_agent.cli import main\nmain()\n"


def provide(recipe: Recipe) -> Runtime:
    """A runtime that holds `recipe`, built now if there is none."""
    for candidate in (recipe, DEV):  # the development runtime holds every other
        if candidate.root.is_dir() and candidate.venv.is_dir():
            return Runtime(candidate.root, candidate.venv)
    with lock():
        build_layer(recipe.root, lambda path: _install_debian(recipe, path))
        build_layer(recipe.venv, lambda path: _install_python(recipe, path))
    return Runtime(recipe.root, recipe.venv)


def build_layer(path: Path, fill: Callable[[Path], None]) -> None:
    """Have `fill` make the directory `path`, so that it exists either whole or not at all."""
    if path.is_dir():
        return
    partial = path.with_suffix(".partial")
    if partial.exists():
        if mounted := [point for point in linux.mounts() if point.is_relative_to(partial)]:
            raise PsidError(f"an interrupted set-up left {mounted[0]} mounted; unmount it first")
        shutil.rmtree(partial)
    partial.mkdir()
    fill(partial)
    partial.rename(path)


@contextmanager
def lock() -> Iterator[None]:
    cache_dir().mkdir(parents=True, exist_ok=True)
    with (cache_dir() / "lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print("setup: waiting for another set-up to finish", file=sys.stderr)
            fcntl.flock(file, fcntl.LOCK_EX)
        # Children inherit the lock, so one that outlives a killed set-up still holds off the next.
        os.set_inheritable(file.fileno(), True)
        yield


def require_program(name: str, *packages: str) -> None:
    """Have apt install `packages` on a host that lacks the program `name`."""
    if shutil.which(name):
        return
    if not shutil.which("apt-get"):
        raise PsidError(f"this needs {name}; install it and run this again")
    # A broken third-party source fails the update, yet leaves Debian's lists usable.
    install = 'apt-get update; apt-get install -y --no-install-recommends "$@"'
    step(f"installing {name}", ["sh", "-c", install, "sh", *packages])


def bootstrap(title: str, target: Path, *options: str) -> None:
    """Install Debian 13 from the host's mirror. `options` are mmdebstrap's."""
    require_program("mmdebstrap", "mmdebstrap", "debian-archive-keyring")
    settings = _ask("apt-config", "dump", *(f"Acquire::{name}" for name in _HOST_APT_OPTIONS))
    mirrors = _ask("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian")
    command = [
        *("mmdebstrap", "--variant=apt", "--dpkgopt=force-unsafe-io", *options),
        *(f"--aptopt={setting}" for setting in settings),
        *(SUITE, str(target), *mirrors[:1]),
    ]
    step(title, command, prepare=_keep_mounts_private)


def _install_debian(recipe: Recipe, root: Path) -> None:
    bootstrap(
        "installing Debian 13 with sysrepo and clang (about a minute)",
        root,
        f"--include={','.join(recipe.packages)}",
        f"--setup-hook={_USE_BACKPORTS}",
        "--dpkgopt=path-exclude=/usr/share/doc/*",
    )
    for directory in (VENV, SITE):
        (root / directory.relative_to("/")).mkdir(parents=True)


def _install_python(recipe: Recipe, venv: Path) -> None:
    enter = Runtime(recipe.root, venv).enter
    step("creating the Python environment", ["/usr/bin/python3", "-m", "venv", str(VENV)], enter)
    pip = [f"{VENV}/bin/python3", "-m", "pip", "install", "--no-compile", *recipe.requirements]
    step("installing Python packages (about a minute)", pip, enter)
    (packages,) = venv.glob("lib/python3*/site-packages")
    (packages / "psid-agent.pth").write_text(f"{SITE}\n")
    (venv / "bin/psid").write_text(_PSID_SCRIPT)
    (venv / "bin/psid").chmod(0o755)


def _keep_mounts_private() -> None:
    """Let no mount of a killed mmdebstrap stay behind on the host."""
    linux.unshare_mounts()
    linux.mount("none", Path("/"), flags=linux.MS_REC | linux.MS_SLAVE)


def _ask(*command: str) -> list[str]:
    """The lines a query prints, or none on a host without that program."""
    if not shutil.which(command[0]):
        return []
    return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()


def step(title: str, command: Sequence[str], prepare: Callable[[], None] | None = None) -> None:
    """Run one step, with a dot for every few seconds it takes and its output in a log."""
    log = cache_dir() / "setup.log"
    print(f"setup: {title} ", end="", file=sys.stderr, flush=True)
    started = time.monotonic()
    with log.open("w") as output:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                close_fds=False,
                preexec_fn=prepare,
            )
        except subprocess.SubprocessError:
            raise PsidError("set-up needs mount namespaces, which take CAP_SYS_ADMIN") from None
        with process:
            while process.poll() is None:
                try:
                    process.wait(timeout=3)
                except subprocess.TimeoutExpired:
                    print(".", end="", file=sys.stderr, flush=True)
    print(f" {time.monotonic() - started:.0f} s", file=sys.stderr)
    if process.returncode != 0:
        ending = log.read_text(errors="replace").splitlines()[-15:]
        raise PsidError("\n  ".join([f"set-up failed while {title}; {log} ends with:", *ending]))
