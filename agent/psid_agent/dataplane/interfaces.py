"""Keeps the programs on the configured interfaces, as those come and go."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pyroute2 import IPRoute

from psid_agent.dataplane import slow_path
from psid_agent.dataplane.attachment import Links, Mode
from psid_agent.dataplane.ebpf import layout, libbpf
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.dataplane.network import Device, Network
from psid_agent.dataplane.table import Table
from psid_agent.errors import PsidError
from psid_agent.model import config as model
from psid_agent.model.addresses import Address
from psid_agent.model.config import Backend, Role

log = logging.getLogger(__name__)

_HOOKS = {
    Backend.XDP: ("psid_xdp", [Mode.XDP_NATIVE, Mode.XDP_GENERIC]),
    Backend.KERNEL: ("psid_tc", [Mode.TC]),
}
# For a node with no address of the family: RFC 7600's dummy, and the discard prefix.
_NO_ADDRESS = {32: Address.parse("192.0.0.8"), 128: Address.parse("100::1")}


@dataclass(frozen=True)
class Attachment:
    """What became of one configured interface."""

    device: Device | None = None
    mode: Mode | None = None
    guards_egress: bool = False
    error: str | None = None
    takes_xdp: bool = False


class Interfaces:
    def __init__(self, netlink: IPRoute, instance: str, programs: Programs, pins: Path) -> None:
        self._netlink = netlink
        self._instance = instance
        self._programs = programs
        self._table = Table("interfaces", programs.maps["interfaces"])
        self._links = Links(pins)
        self.slow_path: Device | None = None  # the end that packets are sent into
        self.slow_path_hook: Device | None = None
        self._is_hook_served = False
        self.attachments: Mapping[str, Attachment] = {}

    def provide_slow_path(self, config: model.Dataplane, network: Network) -> bool:
        """There is none until an interface needs it. True if it has been made just now."""
        for end in filter(None, (self.slow_path, self.slow_path_hook)):
            found = network.devices.get(end.name)
            if found is None or found.index != end.index or not found.is_up:
                self.slow_path = self.slow_path_hook = None
        if self.slow_path or not network.devices.keys() & config.interface.keys():
            return False
        self.slow_path, self.slow_path_hook = slow_path.create(
            self._netlink, self._instance, self._links, self._programs
        )
        self._is_hook_served = False
        return True

    def attach(self, config: model.Dataplane, network: Network) -> None:
        """Attach what is there, and note why not where that fails."""
        self._write_table(config, network)  # a program passes everything until it has its entry
        if self.slow_path_hook and not self._is_hook_served:
            # Only now that the tables are full: until here, the last run's program has served it.
            slow_path.serve(self.slow_path_hook, self._programs)
            self._is_hook_served = True
        self.attachments = {
            name: self._attach(interface, config.backend, network.devices.get(name))
            for name, interface in config.interface.items()
        }
        self._write_table(config, network)  # which moves the traffic to a new backend, at once

    def detach_the_rest(self) -> None:
        kept = [(self.slow_path_hook.index, Mode.XDP_NATIVE)] if self.slow_path_hook else []
        for each in self.attachments.values():
            if each.device and each.mode:
                kept.append((each.device.index, each.mode))
                kept += [(each.device.index, Mode.TC_EGRESS)] * each.guards_egress
        self._links.keep_only(kept)
        self._table.prune()

    def _write_table(self, config: model.Dataplane, network: Network) -> None:
        entries = {}
        for name, interface in config.interface.items():
            if (device := network.devices.get(name)) and device.mac:
                now = self.attachments.get(name, Attachment())
                source4, source6 = (
                    layout.address(network.source_address(device, bits) or fallback)
                    for bits, fallback in _NO_ADDRESS.items()
                )
                entries[layout.u32(device.index)] = layout.pack(
                    "interface",
                    mac=device.mac,
                    takes_xdp=now.takes_xdp,
                    is_edge=interface.role is Role.EDGE,
                    is_tc=now.mode is Mode.TC if now.mode else config.backend is Backend.KERNEL,
                    icmp_source4=source4,
                    icmp_source6=source6,
                )
        self._table.write(entries)

    def _attach(
        self, interface: model.Interface, backend: Backend, device: Device | None
    ) -> Attachment:
        before = self.attachments.get(interface.name, Attachment())
        if device is None:
            if before.device:
                log.warning("interface %s is gone", interface.name)
            return Attachment()
        (program, modes), is_edge = _HOOKS[backend], interface.role is Role.EDGE
        is_same_device = before.device is not None and before.device.index == device.index
        if is_same_device and before.mode in modes and before.guards_egress == is_edge:
            return replace(before, device=device, takes_xdp=_takes_xdp(device, before.mode))
        try:
            if is_edge:
                self._links.attach(device, self._programs.programs["psid_edge"], [Mode.TC_EGRESS])
            mode = self._links.attach(device, self._programs.programs[program], modes)
        except PsidError as error:
            if before.error != str(error):
                log.error("%s", error)
            return Attachment(device, error=str(error))
        log.info("attached to %s as %s", interface.name, mode)
        return Attachment(device, mode, is_edge, takes_xdp=_takes_xdp(device, mode))


def _takes_xdp(device: Device, mode: Mode | None) -> bool:
    """A frame redirected to a driver that does not take it vanishes, so when in doubt: no."""
    stated = libbpf.takes_xdp_frames(device.index)
    if stated is not None:
        return stated
    return mode is Mode.XDP_NATIVE and device.kind != "veth"  # before Linux 6.3
