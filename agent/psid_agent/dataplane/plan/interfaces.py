"""Which programs run on which devices, and what they know of each."""

from collections.abc import Mapping
from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel import slow_path
from psid_agent.dataplane.kernel.routes import Owner
from psid_agent.dataplane.kernel.snapshot import Device, Hook, Links, Place
from psid_agent.dataplane.plan import refusals, tenants
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.ports import Port, Ports, served
from psid_agent.model.config import Dataplane, Role

Attached = Mapping[Place, str]

_PROGRAMS = {Hook.XDP: "psid_xdp", Hook.TC: "psid_tc"}
_NDO_XMIT, _NDO_XMIT_SG = 1 << 2, 1 << 6
_PORT = layout.enumerators("port")


class SlowPath(NamedTuple):
    near: Device  # the end that packets are sent into
    far: Device


@cached
def slow_path_of(dataplane: Dataplane, links: Links, owner: Owner) -> SlowPath | None:
    """There is none until a device needs it."""
    near, far = map(links.named, slow_path.device_names(owner.name))
    return SlowPath(near, far) if near and far and served(dataplane, links) else None


@cached
def attachments(ports: Ports, slow: SlowPath | None) -> Mapping[Place, str]:
    wanted: dict[Place, str] = {}
    if slow:
        wanted = {Place(end.index, Hook.XDP): "psid_handover" for end in (slow.far, slow.near)}
        wanted[Place(slow.far.index, Hook.CLASSIFIER)] = "psid_slow_path"
    for device, interface, hook in ports.values():
        if interface.role is Role.EDGE:
            wanted[Place(device.index, Hook.TC_EGRESS)] = "psid_edge"
        wanted[Place(device.index, hook)] = _PROGRAMS[hook]
    return wanted


@cached
def offloads(slow: SlowPath | None) -> Mapping[tuple[str, int, str], bool]:
    """The TC program is to see whole, single packets with their checksums in place."""
    ends = zip(slow or (), ("tx-checksumming", "generic-receive-offload"), strict=False)
    return {(end.name, end.index, offload): False for end, offload in ends}


@cached
def entries(ports: Ports, tables: tenants.Tables, links: Links, attached: Attached) -> Entries:
    return {
        layout.u32(index): layout.pack(
            "interface",
            mac=port.device.mac,
            takes_xdp=takes_xdp(port, attached),
            takes_xdp_frags=bool(port.device.xdp_features & _NDO_XMIT_SG),
            is_edge=port.interface.role is Role.EDGE,
            is_down=not port.device.has_carrier,
            is_tc=hook_in_charge(port, attached) is Hook.TC,
            port=_treatment(port, links, index in refusals.of_ports(ports, tables, links)),
            tenant=tables.get(index, 0),
            icmp=tenants.icmp_sources(links, port.device, links.table_of(port.device)),
        )
        for index, port in ports.items()
        if port.device.mac
    }


def hook_in_charge(port: Port, attached: Attached) -> Hook:
    """After a change of hook, the old program keeps the traffic until the new one is attached."""
    hooks = port.hook, *_PROGRAMS
    return next((hook for hook in hooks if Place(port.device.index, hook) in attached), port.hook)


def takes_xdp(port: Port, attached: Attached) -> bool:
    """A frame redirected to a driver that does not take it vanishes, so when in doubt: no."""
    device = port.device
    if device.is_shaped or device.kind == "bond":  # a bond's members may have qdiscs of their own
        return False
    if device.xdp_features:
        return bool(device.xdp_features & _NDO_XMIT)
    is_native = attached.get(Place(device.index, Hook.XDP)) == "xdp-native"
    return is_native and device.kind != "veth"  # before Linux 6.3


def _treatment(port: Port, links: Links, has_refusals: bool) -> int:
    # On a device with no IPv4 address, Linux's loose check is as strict as the other.
    is_unnumbered = not any(address.bits == 32 for address in port.device.addresses)
    holds = {
        "forwards-ipv4": port.device.forwards_ipv4,
        "forwards-ipv6": links.forwards_ipv6,
        "strict-rpf": port.device.rp_filter == 1 or (port.device.rp_filter and is_unnumbered),
        "loose-rpf": port.device.rp_filter > 1,
        "refusing-rules": has_refusals,
        "in-vrf": links.table_of(port.device),
        "edge": port.interface.role is Role.EDGE,
    }
    return sum(_PORT[name] for name, is_so in holds.items() if is_so)


def copy_targets(slow: SlowPath | None, attached: Mapping[Place, str]) -> Mapping[bytes, bytes]:
    """Where XDP sends the two copies of a protected packet, once both ends take them."""
    ends = [slow.far.index, slow.near.index] if slow else []  # Linux flushes the last first
    if any(attached.get(Place(end, Hook.XDP)) != "xdp-native" for end in ends):
        return {}
    return {layout.u32(key): layout.u32(end) for key, end in enumerate(ends)}
