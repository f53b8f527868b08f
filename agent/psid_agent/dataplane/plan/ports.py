"""Whose packets the dataplane takes: a frame belongs to the device that Linux would give it to."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from psid_agent.dataplane.kernel.snapshot import Device, Hook, Links
from psid_agent.dataplane.plan.cache import cached
from psid_agent.model.config import Backend, Dataplane, Interface, Role

_AGGREGATES = {"bridge", "bond", "team"}
_STACKED = {*_AGGREGATES, "vlan", "macvlan", "ipvlan"}


class Port(NamedTuple):
    device: Device
    interface: Interface  # the entry that governs it
    hook: Hook


Ports = Mapping[int, Port]


@cached
def served(dataplane: Dataplane, links: Links) -> Ports:
    """Of several entries that could govern a device, the nearest does, and among those an edge."""
    uppers: dict[int, list[Device]] = defaultdict(list)
    for device in links.devices.values():
        uppers[device.parent].append(device)
    claims = [
        (distance, interface.role is Role.CORE, name, device)
        for name, interface in dataplane.interface.items()
        if (listed := links.named(name))
        for distance, device in _reach(listed, links, uppers, 0)
    ]
    ports: dict[int, Port] = {}
    for _, _, name, device in sorted(claims, key=lambda claim: claim[:3]):
        hook = _hook(dataplane.backend, device, links, is_trunk=bool(uppers[device.index]))
        ports.setdefault(device.index, Port(device, dataplane.interface[name], hook))
    return ports


def governed_by(dataplane: Dataplane, links: Links, name: str) -> list[Device]:
    """The device that takes the frames of the interface `name`, and then the others of its entry."""
    ports, listed = served(dataplane, links), links.named(name)
    first = [owner] if listed and (owner := _owner(listed, links)).index in ports else []
    return [*first, *(each for each in _by_entry(ports)[name] if each not in first)]


@cached
def _by_entry(ports: Ports) -> Mapping[str, list[Device]]:
    found: dict[str, list[Device]] = defaultdict(list)
    for port in ports.values():
        found[port.interface.name].append(port.device)
    return found


def _reach(
    device: Device, links: Links, uppers: Mapping[int, list[Device]], distance: int
) -> Iterator[tuple[int, Device]]:
    owner = _owner(device, links)
    if owner is not device:
        yield from _reach(owner, links, uppers, distance + 1)
    elif device.table:
        for member in links.devices.values():
            if member.master == device.index and member.mac:
                yield from _reach(member, links, uppers, distance + 1)
    else:
        yield distance, device
    for vlan in uppers[device.index]:
        if _owner(vlan, links) is vlan and links.table_of(vlan) == links.table_of(owner):
            yield from _reach(vlan, links, uppers, distance + 1)


def _owner(device: Device, links: Links) -> Device:
    master = links.devices.get(device.master)
    return _owner(master, links) if master and master.kind in _AGGREGATES else device


def _hook(backend: Backend, device: Device, links: Links, is_trunk: bool) -> Hook:
    """XDP would see a bond's members, a bridge's merged packets, and no tag that a card has stripped."""
    is_layered = device.kind == "bond" or (links.has_tcx and (device.kind in _STACKED or is_trunk))
    return Hook.TC if backend is Backend.KERNEL or is_layered else Hook.XDP
