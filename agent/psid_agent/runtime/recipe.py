"""What a runtime holds, and the names it is cached under."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from psid_agent import shipped

SUITE = "trixie"


def cache_dir() -> Path:
    """Where runtimes and compiled BPF programs are kept."""
    return Path(os.environ.get("PSID_CACHE_DIR", "/var/cache/psid-agent")).absolute()


def fingerprint(*parts: str) -> str:
    """A short name that changes whenever one of `parts` does."""
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Recipe:
    """Debian packages, and the extras of pyproject.toml to install on top of them."""

    packages: tuple[str, ...]
    extras: tuple[str, ...]

    @property
    def requirements(self) -> list[str]:
        project = shipped.project()
        optional = project["optional-dependencies"]
        return [*project["dependencies"], *(r for extra in self.extras for r in optional[extra])]

    @property
    def root(self) -> Path:
        return cache_dir() / f"debian-{fingerprint(SUITE, os.uname().machine, *self.packages)}"

    @property
    def venv(self) -> Path:
        return cache_dir() / f"python-{fingerprint(self.root.name, *self.requirements)}"


AGENT = Recipe(
    packages=(
        "clang",
        "ethtool",
        "gcc",
        "iproute2",
        "iputils-ping",
        "libbpf-dev",
        "libc6-dev",
        "libsysrepo-dev",
        "libyang-dev",
        "libyang-tools",
        "python3-dev",
        "python3-venv",
        "sysrepo",
    ),
    extras=("agent",),
)
# The tests boot Debian's own kernel, for its seg6local and MPLS. Any initramfs tool satisfies it.
_GUEST = {"x86_64": ("busybox-static", "linux-image-amd64", "qemu-system-x86", "tiny-initramfs")}
DEV = Recipe(
    packages=(
        *AGENT.packages,
        *("git", "make", "nftables", "openssh-client", "tshark"),
        *("chromium-headless-shell", "fonts-dejavu-core", "prometheus", "promtool"),
        *_GUEST.get(os.uname().machine, ()),
    ),
    extras=("agent", "dev"),
)
RECIPES = {"agent": AGENT, "dev": DEV}
