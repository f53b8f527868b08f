"""Attaches programs to interfaces, through pinned links that outlive the agent."""

import errno
from collections.abc import Collection
from enum import StrEnum
from pathlib import Path

from psid_agent.dataplane.ebpf.libbpf import Link, Program
from psid_agent.dataplane.network import Device
from psid_agent.errors import PsidError

_BPF_XDP, _BPF_TCX_INGRESS, _BPF_TCX_EGRESS = 37, 46, 47


class Mode(StrEnum):
    XDP_NATIVE = "xdp-native"
    XDP_GENERIC = "xdp-generic"
    TC = "tc"
    TC_EGRESS = "tc-egress"


_LINK_ARGUMENTS = {
    Mode.XDP_NATIVE: (_BPF_XDP, 1 << 2),
    Mode.XDP_GENERIC: (_BPF_XDP, 1 << 1),
    Mode.TC: (_BPF_TCX_INGRESS, 0),
    Mode.TC_EGRESS: (_BPF_TCX_EGRESS, 0),
}


class Links:
    """The pins are the only record: one for each link, named by namespace, ifindex and mode."""

    def __init__(self, pins: Path) -> None:
        self._pins = pins
        self._netns = Path("/proc/thread-self/ns/net").stat().st_ino
        pins.mkdir(parents=True, exist_ok=True)

    def attach(self, device: Device, program: Program, modes: Collection[Mode]) -> Mode:
        """Run `program` on `device`, in the mode it has already or else the first that works."""
        if device.mac is None:
            raise PsidError(f"{device.name} is not an Ethernet interface")
        for mode in modes:
            if self._take_over(self._pin(device.index, mode), program):
                return mode
        for mode in modes:
            try:
                link = Link.create(program, device.index, *_LINK_ARGUMENTS[mode])
            except OSError as error:
                if error.errno in (errno.EBUSY, errno.EEXIST):
                    raise PsidError(f"{device.name} already runs another XDP program") from None
                failure = error.strerror
            else:
                link.pin(self._pin(device.index, mode))
                return mode
        raise PsidError(f"cannot attach to {device.name}: {failure}")

    def keep_only(self, attached: Collection[tuple[int, Mode]]) -> None:
        kept = {self._pin(index, mode) for index, mode in attached}
        for pin in self._pins.iterdir():
            if pin not in kept:
                detach(pin)

    def _pin(self, index: int, mode: Mode) -> Path:
        return self._pins / f"{self._netns}-{index}-{mode}"

    @staticmethod
    def _take_over(pin: Path, program: Program) -> bool:
        if not pin.exists():
            return False
        try:
            Link.pinned_at(pin).update(program)
        except OSError:  # its device is gone
            detach(pin)
            return False
        return True


def detach(pin: Path) -> None:
    """Free the hook now; unpinning alone would do so only a while later."""
    Link.pinned_at(pin).detach()
    pin.unlink()
