"""What the host itself must offer: root, a recent kernel, and a place for BPF pins."""

import logging
import os
import re
from importlib.util import find_spec
from pathlib import Path

from psid_agent import linux
from psid_agent.errors import PsidError

log = logging.getLogger(__name__)

RELEASE = os.uname().release
OLDEST_KERNEL = (6, 1)
FULL_KERNEL = (6, 6)  # has TCX links, and FIB lookups in a chosen table
_BPFFS = Path("/sys/fs/bpf")


def require_root() -> None:
    """Refuse to go on without root."""
    if os.geteuid() != 0:
        raise PsidError(
            "this needs root, to load BPF programs and enter namespaces; run it with sudo"
        )


def kernel_version(release: str = RELEASE) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", release)[:2]))


def require_kernel(release: str = RELEASE) -> None:
    """Refuse to go on with a kernel that lacks BPF features the dataplane uses."""
    if kernel_version(release) < OLDEST_KERNEL:
        needed = ".".join(map(str, OLDEST_KERNEL))
        raise PsidError(f"this needs Linux {needed} or later, and the kernel is {release}")


def has_sysrepo() -> bool:
    """Whether this interpreter can run the agent, as it can inside the runtime."""
    return all(find_spec(name) for name in ("sysrepo", "asyncssh"))


def bpffs() -> Path:
    """A BPF file system that outlives this process, mounted now if there is none."""
    if linux.mounts().get(_BPFFS) == "bpf":
        return _BPFFS
    # `ip netns exec` hides the host's behind a fresh /sys, but init still sees it.
    through_init = Path("/proc/1/root") / _BPFFS.relative_to("/")
    if os.access(through_init, os.W_OK) and linux.mounts("1").get(_BPFFS) == "bpf":
        return through_init
    if not _shares_mounts_with_init():
        log.warning(
            "%s is mounted in this mount namespace only, and forwarding will stop with it; "
            "mount it on the host first: mount -t bpf bpf %s",
            _BPFFS,
            _BPFFS,
        )
    linux.mount("bpf", _BPFFS, "bpf", data="mode=700")
    return _BPFFS


def _shares_mounts_with_init() -> bool:
    try:
        return Path("/proc/1/ns/mnt").samefile("/proc/self/ns/mnt")
    except OSError:
        return True
