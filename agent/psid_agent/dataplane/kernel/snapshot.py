"""What the plan may know of the kernel. A part that has not changed is the very same object."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from psid_agent.dataplane.kernel.clock import Clock
from psid_agent.dataplane.kernel.seg6 import LinuxSid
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
    master: int = 0  # its bridge, bond or VRF
    parent: int = 0  # of a VLAN device
    table: int = 0  # of a VRF
    mac: bytes | None = None  # None unless it is Ethernet
    mtu: int = 1500
    is_up: bool = True
    has_carrier: bool = True
    is_shaped: bool = False  # its qdisc does more than queue
    xdp_features: int = 0  # enum netdev_xdp_act; 0 if it does not say
    forwards_ipv4: bool = True
    rp_filter: int = 0
    addresses: tuple[Address, ...] = ()
    broadcasts: tuple[Address, ...] = ()
    subnets: tuple[Prefix, ...] = ()


class RoutingRule(NamedTuple):
    """A rule, as it applies to a packet that is forwarded without a mark."""

    priority: int
    source: Prefix
    destination: Prefix
    refuses: bool = False
    table: int = 0  # that it looks up
    is_for_vrfs: bool = False  # it looks up the table of the packet's VRF
    goto: int | None = None
    incoming: str | None = None
    can_match: bool = True  # it asks for no mark, outgoing interface, tunnel or other user
    is_inverted: bool = False
    flow: tuple[int, int] = (0, 0)  # the traffic class and below it the flow label, and their mask
    protocol: int = 0
    source_ports: tuple[int, ...] = (0, 0xFFFF)
    destination_ports: tuple[int, ...] = (0, 0xFFFF)


@dataclass(frozen=True)
class Links:
    devices: Mapping[int, Device]
    forwards_ipv6: bool = True  # Linux goes by one setting for all devices
    rules: tuple[RoutingRule, ...] = ()  # in order; none unless one matters to the programs
    has_tcx: bool = True  # Linux 6.6
    netns: int = 0  # its inode

    def named(self, name: str | None) -> Device | None:
        return self._names.get(name or "")

    def table_of(self, device: Device) -> int:
        """The routing table of its VRF, or 0."""
        return device.table or self.devices.get(device.master, device).table

    def source_address(self, device: Device | None, table: int, bits: int) -> Address | None:
        """A routable address of `device`, or failing that of another in the VRF of `table`."""
        own = (a for a in (device.addresses if device else ()) if a.bits == bits and a.is_routable)
        return next(own, None) or self._first_addresses.get((table, bits))

    @cached_property
    def has_label_rules(self) -> bool:
        return any(rule.flow[1] & 0xF_FFFF for rule in self.rules)

    @cached_property
    def addresses(self) -> frozenset[Address]:
        """All that the node takes for itself."""
        return frozenset(a for d in self.devices.values() for a in (*d.addresses, *d.broadcasts))

    @cached_property
    def subnets(self) -> frozenset[Prefix]:
        """Outside any VRF."""
        return frozenset(
            s for d in self.devices.values() if not self.table_of(d) for s in d.subnets
        )

    @cached_property
    def _first_addresses(self) -> Mapping[tuple[int, int], Address]:
        return {
            (self.table_of(device), address.bits): address
            for device in reversed(list(self.devices.values()))
            for address in reversed(device.addresses)
            if address.is_routable
        }

    @cached_property
    def _names(self) -> Mapping[str, Device]:
        return {
            name: each for each in self.devices.values() for name in (each.name, *each.altnames)
        }


@dataclass(frozen=True)
class Snapshot:
    links: Links
    legs: Mapping[Address, frozenset[int]] = field(default_factory=dict)  # towards each first hop
    sources: Mapping[Address, Address | None] = field(default_factory=dict)  # by destination
    attached: Mapping[Place, str] = field(default_factory=dict)  # in which mode our programs run
    clock: Clock = field(default=Clock(False, 0, 0, 4_000_000, 0))
    sids: Mapping[Prefix, LinuxSid] = field(default_factory=dict)  # if a locator learns any
