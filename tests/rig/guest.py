"""Runs a command under Debian's own kernel in QEMU, with this machine's files mounted read-only."""

import lzma
import os
import shlex
import subprocess
from pathlib import Path

from psid_agent import shipped
from psid_agent.runtime.recipe import DEV

MODULES = "9p", "9pnet_virtio", "veth", "sch_ingress", "cls_bpf", "mpls_router", "mpls_iptunnel"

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


def run(command, scratch, seconds, kernel_root=DEV.root):
    """What the console showed."""
    (kernel,) = kernel_root.glob("boot/vmlinuz-*")
    modules = _with_dependencies(
        kernel_root / "usr/lib/modules" / kernel.name.removeprefix("vmlinuz-")
    )
    checkout = shipped.YANG.parent
    for module in modules:
        (scratch / module.stem).write_bytes(lzma.decompress(module.read_bytes()))
    script = f"ip link set lo up; cd {shlex.quote(str(checkout))}; {shlex.join(command)}"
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

    qemu = [
        *("qemu-system-x86_64", "-accel", "tcg", "-m", "3G", "-smp", "2", "-nic", "none"),
        *(
            "-nographic",
            "-no-reboot",
            "-virtfs",
            share("/", "host"),
            "-virtfs",
            share(checkout, "checkout"),
        ),
        *("-kernel", kernel, "-initrd", scratch / "initrd"),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off"),
    ]
    result = subprocess.run(qemu, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds)
    return (result.stdout + result.stderr).decode(errors="replace").replace("\r", "")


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
