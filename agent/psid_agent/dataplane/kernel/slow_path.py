"""The private veth pair over which XDP hands packets to TC. See bpf/lib/slow_path.h."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Callable, Mapping

from psid_agent.dataplane.kernel import netlink
from psid_agent.dataplane.kernel.links import (
    IFF_UP,
    IFINFO,
    IFLA_ADDRESS,
    IFLA_AF_SPEC,
    IFLA_IFNAME,
    IFLA_INFO_DATA,
    IFLA_INFO_KIND,
    IFLA_LINKINFO,
    IFLA_MTU,
)
from psid_agent.dataplane.kernel.netlink import Netlink, pack
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.reconciler import Kind

_MTU = 16_000  # above any jumbo frame
_MAC = bytes([2, 0, 0, 0, 0, 0])  # read as a handover, it says that the node itself sent the packet
_IFF_NOARP, _IFF_MULTICAST = 0x80, 0x1000
_VETH_INFO_PEER, _IFLA_INET6_ADDR_GEN_MODE = 1, 8
_NO_LINK_LOCAL_ADDRESS = pack({socket.AF_INET6: pack({_IFLA_INET6_ADDR_GEN_MODE: b"\1"})})
_SIOCETHTOOL = 0x8946
_GET_OFFLOAD = {"tx-checksumming": 0x16, "generic-receive-offload": 0x2B}  # the next number sets it


def device_names(instance: str) -> tuple[str, str]:
    """The end that packets are sent into, and the end where the TC program runs."""
    return f"psid-{instance}", f"psid-{instance}-in"


class SlowPath(Kind[str, bool]):
    """By the instance's name: whether both ends are as they should be."""

    name = "slow path"
    is_lasting = changes_snapshot = True

    def __init__(self, kernel: Netlink, instance: str, links: Callable[[], Links]) -> None:
        self._kernel, self._instance, self._links = kernel, instance, links
        self._names = device_names(instance)

    def read(self, wanted: Mapping[str, bool]) -> dict[str, bool]:
        ends = list(map(self._links().named, self._names))
        is_ready = all(end and end.is_up and (end.mtu, end.mac) == (_MTU, _MAC) for end in ends)
        return {self._instance: is_ready} if any(ends) else {}

    def put(self, key: str, value: bool, exists: bool) -> None:
        near, far = ({IFLA_IFNAME: name.encode() + b"\0"} for name in self._names)
        if not all(map(self._links().named, self._names)):
            self.remove(key)
            peer = pack({_VETH_INFO_PEER: bytes(IFINFO.size) + pack(far)})
            veth = {IFLA_LINKINFO: pack({IFLA_INFO_KIND: b"veth", IFLA_INFO_DATA: peer})}
            flags = netlink.CREATE | netlink.EXCLUSIVE
            self._kernel.new(netlink.LINK, flags, bytes(IFINFO.size), near | veth)
        settings = {
            IFLA_MTU: netlink.u32(_MTU),
            IFLA_ADDRESS: _MAC,
            IFLA_AF_SPEC: _NO_LINK_LOCAL_ADDRESS,
        }
        up = IFINFO.pack(0, 0, 0, IFF_UP | _IFF_NOARP, IFF_UP | _IFF_NOARP | _IFF_MULTICAST)
        for end in (near, far):
            self._kernel.new(netlink.LINK, 0, bytes(IFINFO.size), end | settings)
            self._kernel.new(netlink.LINK, 0, up, end)

    def remove(self, key: str) -> None:
        for name in self._names:
            self._kernel.delete(
                netlink.LINK, bytes(IFINFO.size), {IFLA_IFNAME: name.encode() + b"\0"}
            )

    def describe(self, key: str) -> str:
        return f"the slow path's veth pair {self._names[0]}"


class Offloads(Kind[tuple[str, int, str], bool]):
    """By a device's name and index, and the offload's name in ethtool."""

    name = "offloads"

    def read(self, wanted: Mapping[tuple[str, int, str], bool]) -> dict[tuple[str, int, str], bool]:
        try:
            return {key: _ethtool(key[0], _GET_OFFLOAD[key[2]]) for key in wanted}
        except OSError:  # the device has just gone
            return {}

    def put(self, key: tuple[str, int, str], value: bool, exists: bool) -> None:
        _ethtool(key[0], _GET_OFFLOAD[key[2]] + 1, value)

    def describe(self, key: tuple[str, int, str]) -> str:
        return f"the setting {key[2]} of {key[0]}"


def _ethtool(device: str, command: int, value: bool = False) -> bool:
    request = (ctypes.c_uint32 * 2)(command, value)
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(
            handle, _SIOCETHTOOL, struct.pack("16sP16x", device.encode(), ctypes.addressof(request))
        )
    return bool(request[1])
