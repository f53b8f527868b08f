"""A whole Debian 13 in QEMU, with systemd. The test is the neighbour on each of its two wires."""

import shlex
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from itertools import count

from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from deploy import packages
from tests.rig import guest, packets
from tests.rig.debian_disk import DIRECTORY, MACS, NEIGHBOUR_MAC

SECONDS = 3600  # for apt, under emulation on a busy machine

_PATIENCE_SECONDS = 60
_KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off",
    f"systemd.default_timeout_start_sec={SECONDS} udev.event_timeout={SECONDS}",
    "modprobe.blacklist=ata_piix,ata_generic,floppy,i2c_piix4,psmouse,pcspkr,evdev,button",
)


class Wire:
    def __init__(self, mac):
        self.mac = mac
        self.ours, self.theirs = socket.socketpair(type=socket.SOCK_DGRAM)

    def send(self, packet):
        self.ours.send(bytes(Ether(src=NEIGHBOUR_MAC, dst=self.mac) / packet))

    def receive(self, part):
        """The next packet that holds these bytes."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            self.ours.settimeout(max(deadline - time.monotonic(), 0.001))
            if part in (frame := self.ours.recv(2048)):
                return Ether(frame).payload


class DebianRouter:
    """The headend of examples/srv6. It has the checkout's dist/ in /mnt."""

    def __init__(self, scratch):
        self._disk, self._console = scratch / "disk", scratch / "console"
        subprocess.run(["cp", "--sparse=always", DIRECTORY / "disk", self._disk], check=True)
        self.client, self.core = map(Wire, MACS.values())
        self._numbers = count()
        self._running = ExitStack()

    def boot(self):
        ours, theirs = socket.socketpair()
        passed = [each.fileno() for each in (theirs, self.client.theirs, self.core.theirs)]
        with theirs, self._console.open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._qemu = subprocess.Popen(self._command(passed[0]), pass_fds=passed, **streams)
        self._running.enter_context(ours)
        self._running.enter_context(self._qemu)
        self._running.callback(self._qemu.kill)
        self._call = guest.Guest(ours, self._console)
        ours.settimeout(SECONDS)
        self.run("mount -t 9p -o ro,trans=virtio,msize=512000 dist /mnt")

    def reboot(self):
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl reboot")
        self._qemu.wait(SECONDS)
        self._running.close()
        self.boot()

    def close(self):
        self._running.close()
        self._disk.unlink()

    def attempt(self, script):
        """The exit status of a bash script, and all that it printed."""
        return self._call(subprocess.getstatusoutput, f"bash -ec {shlex.quote(script)}")

    def run(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}\n{output}\n{self.attempt('journalctl -n 60')[1]}"
        return output

    def exchange(self):
        """Send one packet each way, and return them as they come out. A lost one is an error."""
        mark = f"packet {next(self._numbers):09}".encode()
        out = packets.udp4(0, src="192.0.2.10", dst="198.51.100.10") / Raw(mark)
        back = packets.udp4(0, src="198.51.100.10", dst="192.0.2.10") / Raw(mark)
        self.client.send(out)
        self.core.send(packets.srv6(["2001:db8:a:e000::"], "2001:db8:a:f001::", inner=back))
        return self.core.receive(mark)[IPv6], self.client.receive(mark)

    @contextmanager
    def traffic(self):
        """Exchanges go on throughout the block, and are added to the list that it gets."""
        done, errors, stop = [], [], threading.Event()

        def flow():
            try:
                while not stop.wait(0.01):
                    done.append(self.exchange())
            except Exception as error:
                errors.append(error)

        thread = threading.Thread(target=flow)
        thread.start()
        try:
            yield done
        finally:
            stop.set()
            thread.join()
        assert not errors, f"a packet was lost after {len(done)} each way: {errors}"
        assert done

    def _command(self, channel):
        command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-m", "2G"),
            *("-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"),
            *("-drive", f"file={self._disk},format=raw,if=virtio,cache=unsafe"),
            *(
                "-virtfs",
                f"local,path={packages.DIST},mount_tag=dist,security_model=none,readonly=on",
            ),
            *("-chardev", f"socket,id=calls,fd={channel}", "-device", "virtio-serial"),
            *("-device", "virtserialport,chardev=calls"),
            *("-kernel", DIRECTORY / "vmlinuz", "-initrd", DIRECTORY / "initrd.img"),
            *("-append", " ".join(_KERNEL_OPTIONS)),
        ]
        for name, wire in (("client", self.client), ("core", self.core)):
            command += "-netdev", f"socket,id={name},fd={wire.theirs.fileno()}"
            command += "-device", f"virtio-net-pci,netdev={name},mac={wire.mac},romfile="
        return command
