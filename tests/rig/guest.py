"""Debian's own kernel in QEMU, with this machine's files mounted read-only.

Python is very slow there. So the tests run here, and have the guest call functions for them.
"""

import compileall
import lzma
import os
import shlex
import socket
import subprocess
from contextlib import contextmanager
from functools import partial
from operator import call, getitem
from pathlib import Path

from psid_agent import shipped
from psid_agent.dataplane.ebpf import compiler
from psid_agent.runtime.recipe import DEV
from tests.rig import guest_calls

MODULES = (
    *("9p", "9pnet_virtio", "veth", "sch_ingress", "cls_bpf"),
    *("mpls_router", "mpls_iptunnel", "8021q", "vrf", "bonding", "bridge"),
)
SECONDS = 900  # for the longest call, on a slow and busy machine

_INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module; done
/busybox mkdir /host
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:tmp bpf:sys/fs/bpf; do
    /busybox mount -t ${{pair%:*}} none /host/${{pair#*:}}
done
/busybox mount --make-rshared /host
# A checkout under /tmp or /run has just been hidden by the guest's own.
/busybox mkdir -p {checkout}
/busybox mount -t 9p -o ro,trans=virtio,cache=loose checkout {checkout}
exec /busybox switch_root /host /usr/bin/env -i PATH={path} LC_ALL=C.UTF-8 HOME=/tmp \\
    PSID_CACHE_DIR={cache} sh -c {script}
"""


class Guest:
    """`guest(function, *arguments)` runs there. Results that are not plain data stay there."""

    def __init__(self, connection, console):
        connection.settimeout(SECONDS)
        self._stream, self._console = connection.makefile("rwb"), console
        self._is_waiting = False

    def __call__(self, function, *arguments, **named):
        assert not self._is_waiting, "the guest has not answered an earlier call"
        self._is_waiting = True
        guest_calls.write(self._stream, (function, arguments, named), _handle)
        try:
            result, error = guest_calls.read(self._stream, partial(Remote, self))
        except (EOFError, OSError) as cause:
            console = self._console.read_text(errors="replace")
            raise AssertionError(f"the guest does not answer:\n{console[-6000:]}") from cause
        self._is_waiting = False
        if error:
            raise error
        return result


class Remote:
    """Stands for an object in the guest."""

    def __init__(self, guest, handle):
        self._guest, self._handle = guest, handle

    def __getattr__(self, name):
        return self._guest(getattr, self, name)

    def __getitem__(self, key):
        return self._guest(getitem, self, key)

    def __call__(self, *arguments, **named):
        return self._guest(call, self, *arguments, **named)


def _handle(value):
    return value._handle if isinstance(value, Remote) else None


@contextmanager
def booted(scratch, kernel_root=DEV.root):
    for hook in compiler.HOOKS:  # here, where it is quick and the caches can be written
        compiler.object_file(hook)
    compileall.compile_dir(shipped.PACKAGE, quiet=1)
    ours, theirs = socket.socketpair()
    command, console = _qemu(scratch, kernel_root, theirs.fileno()), scratch / "console"
    with theirs, console.open("w") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        qemu = subprocess.Popen(command, pass_fds=[theirs.fileno()], **streams)
    with ours, qemu:
        try:
            yield Guest(ours, console)
        finally:
            qemu.kill()


def _qemu(scratch, kernel_root, channel):
    (kernel,) = kernel_root.glob("boot/vmlinuz-*")
    modules = _with_dependencies(
        kernel_root / "usr/lib/modules" / kernel.name.removeprefix("vmlinuz-")
    )
    checkout = shipped.YANG.parent
    for module in modules:
        (scratch / module.stem).write_bytes(lzma.decompress(module.read_bytes()))
    script = (
        f"ip link set lo up; cd {shlex.quote(str(checkout))}; python3 -m {guest_calls.__name__}"
    )
    init = _INIT.format(
        modules=" ".join(module.stem for module in modules),
        checkout=shlex.quote(f"/host{checkout}"),
        path=shlex.quote(os.environ["PATH"]),
        cache=shlex.quote(str(DEV.root.parent)),
        script=shlex.quote(f"{script}; busybox poweroff -f"),
    )
    (scratch / "init").write_text(init)
    (scratch / "busybox").write_bytes(Path("/usr/bin/busybox").read_bytes())
    for name in ("init", "busybox"):
        (scratch / name).chmod(0o755)
    names = "\n".join(entry.name for entry in scratch.iterdir()).encode()
    archive = subprocess.check_output(["busybox", "cpio", "-o", "-Hnewc"], input=names, cwd=scratch)
    (scratch / "initrd").write_bytes(archive)

    def share(path, tag):
        return f"local,path={path},mount_tag={tag},security_model=none,readonly=on,multidevs=remap"

    return [
        *("qemu-system-x86_64", "-accel", "tcg", "-m", "3G", "-smp", "2", "-nic", "none"),
        *(
            "-nographic",
            "-no-reboot",
            "-virtfs",
            share("/", "host"),
            "-virtfs",
            share(checkout, "checkout"),
        ),
        *("-chardev", f"socket,id=calls,fd={channel}", "-device", "virtio-serial"),
        *("-device", "virtserialport,chardev=calls"),
        *("-kernel", kernel, "-initrd", scratch / "initrd"),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off"),
    ]


def _with_dependencies(directory):
    """The files of MODULES, in an order that they load in."""
    needs = dict(line.split(":") for line in (directory / "modules.dep").read_text().splitlines())
    by_name = {Path(file).name.partition(".")[0]: file for file in needs}
    files = (
        file
        for name in MODULES
        for file in [*reversed(needs[by_name[name]].split()), by_name[name]]
    )
    return [directory / file for file in dict.fromkeys(files)]
