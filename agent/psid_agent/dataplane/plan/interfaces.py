"""Which programs run on which devices, and what they know of each."""

from collections.abc import Mapping
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel import slow_path
from psid_agent.dataplane.kernel.routes import Owner
from psid_agent.dataplane.kernel.snapshot import Device, Hook, Links, Place
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.model.addresses import Address
from psid_agent.model.config import Backend, Dataplane, Role

Attached = Mapping[Place, str]

HOOKS = {Backend.XDP: Hook.XDP, Backend.KERNEL: Hook.TC}
_PROGRAMS = {Hook.XDP: "psid_xdp", Hook.TC: "psid_tc"}
# For a node with no address of the family: RFC 7600's dummy, and the discard prefix.
_NO_ADDRESS = {32: Address.parse("192.0.0.8"), 128: Address.parse("100::1")}


class SlowPath(NamedTuple):
    near: Device  # the end that packets are sent into
    far: Device


@cached
def served(dataplane: Dataplane, links: Links) -> Mapping[Device, Role]:
    """The listed devices that exist. One that is listed under two names is an edge if either says so."""
    roles: dict[Device, Role] = {}
    for name, interface in dataplane.interface.items():
        if (device := links.named(name)) and roles.get(device) is not Role.EDGE:
            roles[device] = interface.role
    return roles


@cached
def slow_path_of(dataplane: Dataplane, links: Links, owner: Owner) -> SlowPath | None:
    """There is none until a device needs it."""
    near, far = map(links.named, slow_path.device_names(owner.name))
    return SlowPath(near, far) if near and far and served(dataplane, links) else None


@cached
def attachments(dataplane: Dataplane, links: Links, slow: SlowPath | None) -> Mapping[Place, str]:
    wanted, hook = {}, HOOKS[dataplane.backend]
    if slow:
        wanted[Place(slow.far.index, Hook.XDP)] = "psid_handover"
        wanted[Place(slow.far.index, Hook.CLASSIFIER)] = "psid_slow_path"
    for device, role in served(dataplane, links).items():
        if role is Role.EDGE:
            wanted[Place(device.index, Hook.TC_EGRESS)] = "psid_edge"
        wanted[Place(device.index, hook)] = _PROGRAMS[hook]
    return wanted


@cached
def offloads(slow: SlowPath | None) -> Mapping[tuple[str, int, str], bool]:
    """The TC program is to see whole, single packets with their checksums in place."""
    ends = zip(slow or (), ("tx-checksumming", "generic-receive-offload"), strict=False)
    return {(end.name, end.index, offload): False for end, offload in ends}


@cached
def entries(dataplane: Dataplane, links: Links, attached: Attached) -> Entries:
    found = {}
    for device, role in served(dataplane, links).items():
        if device.mac:
            source4, source6 = (
                layout.address(links.source_address(device, bits) or fallback)
                for bits, fallback in _NO_ADDRESS.items()
            )
            found[layout.u32(device.index)] = layout.pack(
                "interface",
                mac=device.mac,
                takes_xdp=takes_xdp(device, attached),
                is_edge=role is Role.EDGE,
                is_tc=hook_in_charge(device, dataplane.backend, attached) is Hook.TC,
                icmp_source4=source4,
                icmp_source6=source6,
            )
    return found


def hook_in_charge(device: Device, backend: Backend, attached: Attached) -> Hook:
    """After a change of backend, the old program keeps the traffic until the new one is attached."""
    hooks = HOOKS[backend], *HOOKS.values()
    return next((hook for hook in hooks if Place(device.index, hook) in attached), hooks[0])


def takes_xdp(device: Device, attached: Attached) -> bool:
    """A frame redirected to a driver that does not take it vanishes, so when in doubt: no."""
    if device.takes_xdp is not None:
        return device.takes_xdp
    is_native = attached.get(Place(device.index, Hook.XDP)) == "xdp-native"
    return is_native and device.kind != "veth"  # before Linux 6.3
