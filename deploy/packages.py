"""`make deb` and `make image`. This runs on the host, and needs the standard library alone."""

import os
import shlex
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from psid_agent import shipped
from psid_agent.errors import PsidError
from psid_agent.runtime import build

CHECKOUT = shipped.YANG.parent
DIST = CHECKOUT / "dist"
IMAGE = DIST / "psid-agent-image.tar"

# pip has to trust what the host trusts, as behind a proxy that inspects TLS.
_BUILD = """
mkdir -p "$1/src/psid-agent" "$1/usr/local/share/ca-certificates"
cp /etc/ssl/certs/ca-certificates.crt "$1/usr/local/share/ca-certificates/host.crt" || true
[ ! -f /etc/pip.conf ] || cp /etc/pip.conf "$1/etc"
cp -R {sources} "$1/src/psid-agent"
chroot "$1" /src/psid-agent/debian/build
chroot "$1" apt-get install --yes --no-install-recommends lintian
chroot "$1" sh -c 'lintian --fail-on error /src/*.deb'
rm -f {dist}/psid-agent_*.deb
cp "$1"/src/*.deb {dist}
"""
# What Debian's slim images leave out.
_SLIM = (
    *(f"path-exclude=/usr/share/{name}/*" for name in ("doc", "info", "lintian", "locale", "man")),
    "path-include=/usr/share/doc/*/copyright*",
)


def package() -> Path:
    """The package that was built last."""
    for path in DIST.glob("psid-agent_*.deb"):
        return path
    raise PsidError(f"there is no package in {DIST}; run `make deb` first")


def make_deb() -> Path:
    """In a new Debian each time, so that the package gets today's libraries."""
    listed = (CHECKOUT / ".dockerignore").read_text().splitlines()
    sources = (str(CHECKOUT / line[1:]) for line in listed if line.startswith("!"))
    script = _BUILD.format(sources=shlex.join(sources), dist=shlex.quote(str(DIST)))
    hook = f"--customize-hook=set -e{script}"
    build.bootstrap("building the package (some minutes)", Path(os.devnull), hook)
    return package()


def make_image() -> Path:
    """On a base of its own, so that it takes no image registry."""
    package()
    build.require_program("buildah", "buildah")
    with tempfile.TemporaryDirectory() as scratch:
        base = Path(scratch, "base.tar")
        build.bootstrap("making the base image", base, *(f"--dpkgopt={each}" for each in _SLIM))
        buildah = "buildah", "--storage-driver=vfs", f"--root={scratch}/a", f"--runroot={scratch}/b"
        Path(scratch, "Dockerfile").write_text("FROM scratch\nADD base.tar /\n")
        make = *buildah, "build", "--isolation=chroot", "--pull-never"
        build.step("importing it", [*make, "--tag=base", scratch])
        options = "--build-arg=BASE=localhost/base", f"--build-context=package={DIST}"
        build.step("building the image", [*make, *options, "--tag=psid-agent", str(CHECKOUT)])
        IMAGE.unlink(missing_ok=True)
        archive = f"docker-archive:{IMAGE}:localhost/psid-agent:latest"
        build.step("saving it", [*buildah, "push", "psid-agent", archive])
    return IMAGE


def main(make: Callable[[], Path]) -> None:
    os.environ.pop("PYTHONPATH", None)  # the build must not import the checkout
    os.environ["PSID_CACHE_DIR"] = str(DIST)  # for the lock and the log
    try:
        with build.lock():
            print(make())
    except PsidError as error:
        sys.exit(f"psid: {error}")


if __name__ == "__main__":
    main({"deb": make_deb, "image": make_image}[sys.argv[1]])
