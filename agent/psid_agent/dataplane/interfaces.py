"""Keeps the programs on the configured interfaces, as those come and go."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pyroute2 import IPRoute

from psid_agent.dataplane import layout, libbpf, slow_path
from psid_agent.dataplane.attachment import Links, Mode
from psid_agent.dataplane.network import Device, Network
from psid_agent.dataplane.programs import Programs
from psid_agent.errors import PsidError
from psid_agent.model import config as model

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Attachment:
    """What became of one configured interface."""

    device: Device | None = None
    mode: Mode | None = None
    error: str | None = None
    takes_xdp: bool = False


class Interfaces:
    def __init__(self, netlink: IPRoute, instance: str, programs: Programs, pins: Path) -> None:
        self._netlink = netlink
        self._instance = instance
        self._programs = programs
        self._links = Links(pins)
        self._slow_path: tuple[Device, Device] | None = None
        self.attachments: Mapping[str, Attachment] = {}

    def provide_slow_path(self, config: model.Dataplane, network: Network) -> int:
        """The slow path's ifindex. There is none, and this is 0, until an interface needs it."""
        if self._slow_path:
            near = network.devices.get(self._slow_path[0].name)
            if near is None or near.index != self._slow_path[0].index or not near.is_up:
                self._slow_path = None
        if not self._slow_path and network.devices.keys() & config.interface.keys():
            self._slow_path = slow_path.create(
                self._netlink, self._instance, self._links, self._programs
            )
        return self._slow_path[0].index if self._slow_path else 0

    def entries(self, config: model.Dataplane, network: Network) -> dict[bytes, bytes]:
        """The `interfaces` table. An interface must be in it before its program starts."""
        return {
            layout.u32(device.index): layout.pack(
                "interface",
                mac=device.mac,
                takes_xdp=self.attachments.get(name, Attachment()).takes_xdp,
            )
            for name in config.interface
            if (device := network.devices.get(name)) and device.mac
        }

    def attach(self, config: model.Dataplane, network: Network) -> None:
        """Attach what is there, and note why not where that fails."""
        self.attachments = {
            name: self._attach(name, network.devices.get(name)) for name in config.interface
        }

    def detach_the_rest(self) -> None:
        kept = [(a.device.index, a.mode) for a in self.attachments.values() if a.device and a.mode]
        if self._slow_path:
            kept.append((self._slow_path[1].index, Mode.XDP_NATIVE))
        self._links.keep_only(kept)

    def _attach(self, name: str, device: Device | None) -> Attachment:
        before = self.attachments.get(name, Attachment())
        if device is None:
            if before.device:
                log.warning("interface %s is gone", name)
            return Attachment()
        if before.mode and before.device and before.device.index == device.index:
            return replace(before, device=device, takes_xdp=_takes_xdp(device, before.mode))
        try:
            mode = self._links.attach(device, self._programs.programs["psid_xdp"], list(Mode))
        except PsidError as error:
            if before.error != str(error):
                log.error("%s", error)
            return Attachment(device, error=str(error))
        log.info("attached to %s as %s", name, mode)
        return Attachment(device, mode, takes_xdp=_takes_xdp(device, mode))


def _takes_xdp(device: Device, mode: Mode) -> bool:
    """A frame redirected to a driver that does not take it vanishes, so when in doubt: no."""
    stated = libbpf.takes_xdp_frames(device.index)
    if stated is not None:
        return stated
    return mode is Mode.XDP_NATIVE and device.kind != "veth"  # before Linux 6.3
