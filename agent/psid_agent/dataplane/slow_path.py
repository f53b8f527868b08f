"""The private veth pair over which XDP hands packets to TC. See bpf/lib/slow_path.h."""

from contextlib import suppress
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError
from pyroute2.ethtool.ioctl import IoctlEthtool

from psid_agent.dataplane import network
from psid_agent.dataplane.attachment import Links, Mode
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.dataplane.network import Device
from psid_agent.errors import PsidError

_MTU = 16_000  # above any jumbo frame
_MAC = "02:00:00:00:00:00"  # read as a handover, it says that the node itself sent the packet
_IFF_UP, _IFF_NOARP, _IFF_MULTICAST = 0x1, 0x80, 0x1000
_NO_LINK_LOCAL_ADDRESS = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}


def device_names(instance: str) -> tuple[str, str]:
    """The end that packets are sent into, and the end where the TC program runs."""
    return f"psid-{instance}", f"psid-{instance}-in"


def create(
    netlink: IPRoute, instance: str, links: Links, programs: Programs
) -> tuple[Device, Device]:
    """Make the pair, or finish or take over the one that is there."""
    names = device_names(instance)
    try:
        if not netlink.link_lookup(ifname=names[0]):
            netlink.link("add", kind="veth", ifname=names[0], peer=names[1])
        devices = network.survey(netlink).devices
        near, far = devices[names[0]], devices[names[1]]
        links.attach(far, programs.programs["psid_handover"], [Mode.XDP_NATIVE])
        for device in (near, far):
            netlink.link(
                "set",
                index=device.index,
                mtu=_MTU,
                address=_MAC,
                IFLA_AF_SPEC=_NO_LINK_LOCAL_ADDRESS,
            )
            netlink.link(
                "set",
                index=device.index,
                flags=_IFF_UP | _IFF_NOARP,
                change=_IFF_UP | _IFF_NOARP | _IFF_MULTICAST,
            )
        # The TC program is to see whole, single packets with their checksums in place.
        _turn_off(near.name, "tx-checksumming")
        _turn_off(far.name, "generic-receive-offload")
    except (NetlinkError, OSError) as error:
        raise PsidError(f"cannot set up the slow path's veth pair {names[0]}: {error}") from error
    for family in ("ipv4", "ipv6"):
        with suppress(OSError):  # read-only in a container, where the default has to serve
            Path(f"/proc/sys/net/{family}/conf/{far.name}/forwarding").write_text("1")
    return near, far


def serve(far: Device, programs: Programs) -> None:
    try:
        programs.programs["psid_slow_path"].attach_classifier(far.index)
    except OSError as error:
        raise PsidError(f"cannot attach the slow path's program to {far.name}: {error}") from error


def remove(netlink: IPRoute, instance: str) -> None:
    for index in netlink.link_lookup(ifname=device_names(instance)[0]):
        netlink.link("del", index=index)


def _turn_off(device: str, offload: str) -> None:
    ethtool = IoctlEthtool(device)
    try:
        ethtool.set_offload_flag(offload, False)
    finally:
        ethtool.close()
