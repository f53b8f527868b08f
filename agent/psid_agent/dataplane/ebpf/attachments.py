"""Attaches programs to interfaces, through pinned links that outlive the agent."""

import errno
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

from psid_agent.dataplane.ebpf import libbpf
from psid_agent.dataplane.ebpf.libbpf import Link, Program
from psid_agent.dataplane.kernel.links import netns_inode
from psid_agent.dataplane.kernel.snapshot import Hook, Links, Place
from psid_agent.dataplane.reconciler import Kind
from psid_agent.errors import PsidError

log = logging.getLogger(__name__)

# The modes of each hook, best first, with their attach types and flags.
_MODES = {
    Hook.XDP: {"xdp-native": (37, 1 << 2), "xdp-generic": (37, 1 << 1)},
    Hook.TC: {"tc": (46, 0)},
    Hook.TC_EGRESS: {"tc-egress": (47, 0)},
}
_HOOKS = {mode: hook for hook, modes in _MODES.items() for mode in modes}


class Attachments(Kind[Place, str]):
    """The name of the program at each place. A link's pin is named by namespace, ifindex and mode."""

    name = "attachments"
    is_lasting = changes_snapshot = True

    def __init__(self, pins: Path, programs: Mapping[str, Program], links: Callable[[], Links]):
        self._pins, self._programs, self._links = pins, programs, links
        self._names = {program.id: name for name, program in programs.items()}
        self._netns = netns_inode()
        self.modes: Mapping[Place, str] = {}  # replaced and never changed
        pins.mkdir(parents=True, exist_ok=True)
        self.read({})

    def read(self, wanted: Mapping[Place, str]) -> dict[Place, str]:
        """A program of an earlier run has no name."""
        found, modes = {}, {}
        for pin in self._pins.iterdir():
            netns, index, mode = pin.name.split("-", 2)
            program, device = Link.pinned_at(pin).target
            if (int(netns), int(index)) != (self._netns, device) or mode not in _HOOKS:
                detach(pin)  # its device has gone
                continue
            place = Place(device, _HOOKS[mode])
            found[place], modes[place] = self._names.get(program, ""), mode
        for place in wanted:
            if place.hook is Hook.CLASSIFIER and (filter_id := libbpf.classifier(place.device)):
                found[place] = self._names.get(filter_id, "")
        self.modes = self.modes if modes == self.modes else modes
        return found

    def put(self, key: Place, value: str, exists: bool) -> None:
        program, device = self._programs[value], self._links().devices[key.device]
        if device.mac is None:
            raise PsidError(f"{device.name} is not an Ethernet interface")
        if key.hook is Hook.CLASSIFIER:
            program.attach_classifier(key.device)
        elif key in self.modes:
            Link.pinned_at(self._pin(key, self.modes[key])).update(program)
        else:
            mode = self._attach(key, program, device.name)
            self.modes = {**self.modes, key: mode}
            log.info("attached to %s as %s", device.name, mode)

    def remove(self, key: Place) -> None:
        if key in self.modes:  # a classifier goes with its device
            detach(self._pin(key, self.modes[key]))
            self.modes = {place: mode for place, mode in self.modes.items() if place != key}

    def describe(self, key: Place) -> str:
        device = self._links().devices.get(key.device)
        return f"the {key.hook} program of {device.name if device else key.device}"

    def _attach(self, place: Place, program: Program, name: str) -> str:
        for mode, arguments in _MODES[place.hook].items():
            try:
                link = Link.create(program, place.device, *arguments)
            except OSError as error:
                if error.errno in (errno.EBUSY, errno.EEXIST):
                    raise PsidError(f"{name} already runs another XDP program") from None
                failure = error.strerror
            else:
                link.pin(self._pin(place, mode))
                return mode
        raise PsidError(f"cannot attach to {name}: {failure}")

    def _pin(self, place: Place, mode: str) -> Path:
        return self._pins / f"{self._netns}-{place.device}-{mode}"


def detach(pin: Path) -> None:
    """Free the hook now; unpinning alone would do so only a while later."""
    Link.pinned_at(pin).detach()
    pin.unlink()
