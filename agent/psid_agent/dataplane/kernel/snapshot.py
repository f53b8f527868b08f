"""What the plan may know of the kernel. A part that has not changed is the very same object."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from psid_agent.dataplane.kernel.clock import Clock
from psid_agent.model.addresses import Address, Prefix


class Hook(StrEnum):
    XDP = "xdp"
    TC = "tc"
    TC_EGRESS = "tc-egress"
    CLASSIFIER = "classifier"  # TC's ingress on a device of our own, which needs no Linux 6.6


class Place(NamedTuple):
    """Where a program runs."""

    device: int
    hook: Hook


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    altnames: tuple[str, ...] = ()
    kind: str | None = None
    mac: bytes | None = None  # None unless it is Ethernet
    mtu: int = 1500
    is_up: bool = True
    has_carrier: bool = True
    takes_xdp: bool | None = (
        None  # it transmits frames redirected from XDP; None if it does not say
    )
    addresses: tuple[Address, ...] = ()


@dataclass(frozen=True)
class Links:
    devices: Mapping[int, Device]
    addresses: frozenset[Address] = frozenset()  # all that the node takes for itself, broadcast too
    subnets: frozenset[Prefix] = frozenset()

    def named(self, name: str | None) -> Device | None:
        return self._names.get(name or "")

    def source_address(self, device: Device, bits: int) -> Address | None:
        """A routable address of `device`, or failing that of the node."""
        candidates = (a for each in (device, *self.devices.values()) for a in each.addresses)
        return next((a for a in candidates if a.bits == bits and a.is_routable), None)

    @cached_property
    def _names(self) -> Mapping[str, Device]:
        return {
            name: each for each in self.devices.values() for name in (each.name, *each.altnames)
        }


@dataclass(frozen=True)
class Snapshot:
    links: Links
    legs: Mapping[Address, frozenset[int]] = field(default_factory=dict)  # towards each first hop
    attached: Mapping[Place, str] = field(default_factory=dict)  # in which mode our programs run
    clock: Clock = field(default=Clock(False, 0, 0))
