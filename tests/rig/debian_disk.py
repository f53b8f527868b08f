"""Makes the disk of a Debian 13 router. This runs on the host, where mmdebstrap is.

It has what the package says it depends on and no other Python package, compiler or mirror.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

from deploy import packages
from psid_agent.runtime import build

DIRECTORY = packages.DIST / "router"
MACS = {"to-client": "02:00:00:00:00:01", "to-transit1": "02:00:00:00:00:02"}
NEIGHBOUR_MAC = "02:00:00:00:00:99"

_PACKAGES = (
    *("apparmor", "dbus", "initramfs-tools", "linux-image-amd64", "linux-sysctl-defaults"),
    *("systemd-sysv", "udev", "bash-completion", "man-db", "crun", "frr", "podman"),
)
_MASKED = (
    *("apt-daily.timer", "apt-daily-upgrade.timer", "man-db.timer", "getty.target"),
    *("systemd-networkd-wait-online.service", "podman-auto-update.service"),
)
# The headend of examples/srv6, and a VRF for FRR.
_FILES = {
    "initramfs-tools/conf.d/small": "MODULES=list\nCOMPRESS=gzip\n",
    "initramfs-tools/modules": "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n",
    "sysctl.d/router.conf": "net.ipv4.ip_forward=1\nnet.ipv6.conf.all.forwarding=1\n",
    **{
        f"systemd/network/20-{name}.link": f"[Match]\nMACAddress={mac}\n[Link]\nName={name}\n"
        for name, mac in MACS.items()
    },
    "systemd/network/20-client.network": f"""[Match]
Name=to-client
[Network]
Address=192.0.2.1/24
[Neighbor]
Address=192.0.2.10
LinkLayerAddress={NEIGHBOUR_MAC}
""",
    "systemd/network/20-core.network": f"""[Match]
Name=to-transit1
[Network]
Address=2001:db8:a::1/128
IPv6AcceptRA=no
[Route]
Destination=2001:db8:b1::/48
Gateway=fe80::99
[Neighbor]
Address=fe80::99
LinkLayerAddress={NEIGHBOUR_MAC}
""",
    "systemd/network/20-red.netdev": "[NetDev]\nName=red\nKind=vrf\n[VRF]\nTable=10\n",
    "systemd/network/90-rest.network": "[Match]\nType=ether\n[Network]\nLinkLocalAddressing=no\n",
    "systemd/system/calls.service": """[Unit]
After=multi-user.target
[Service]
ExecStart=python3 /root/guest_calls.py
[Install]
WantedBy=graphical.target
""",
}


def make():
    query = "dpkg-deb", "--show", "--showformat=${Depends}, ${Recommends}", packages.package()
    depends = subprocess.check_output(query, text=True)
    build.require_program("mke2fs", "e2fsprogs")
    with tempfile.TemporaryDirectory() as scratch:
        root, etc = Path(scratch, "root"), Path(scratch, "etc")
        for name, text in _FILES.items():
            (etc / name).parent.mkdir(parents=True, exist_ok=True)
            (etc / name).write_text(text)
        inside = (
            f"apt-get satisfy --yes --no-install-recommends '{depends}'",
            "systemctl enable calls systemd-networkd",
            f"systemctl mask {' '.join(_MASKED)}",
            "sed -i s/^bgpd=no/bgpd=yes/ /etc/frr/daemons",
            "sed -i '$arouter bgp 64496 vrf red' /etc/frr/frr.conf",
        )
        build.bootstrap(
            "installing a router with systemd, FRR and podman",
            root,
            f"--include={','.join(_PACKAGES)}",
            "--dpkgopt=force-confold",
            f'--essential-hook=cp -R {etc} "$1"',
            *(f'--customize-hook=chroot "$1" {command}' for command in inside),
        )
        for name in ("apt/sources.list", "resolv.conf"):
            (root / "etc" / name).unlink()
        shutil.copy(Path(__file__).with_name("guest_calls.py"), root / "root")
        shutil.rmtree(DIRECTORY, ignore_errors=True)
        DIRECTORY.mkdir()
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(root / name, DIRECTORY)
        command = "mke2fs", "-t", "ext4", "-d", root, DIRECTORY / "disk", "4G"
        build.step("writing its disk", command)
    return DIRECTORY


if __name__ == "__main__":
    packages.main(make)
