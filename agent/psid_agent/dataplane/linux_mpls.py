"""Linux's own MPLS routes, with which the kernel backend switches what arrives with labels."""

import errno
import operator
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_EXCL,
    NLM_F_REPLACE,
    NLM_F_REQUEST,
    nlmsg,
)
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from psid_agent.dataplane.forwarding import Plan
from psid_agent.dataplane.network import Network
from psid_agent.dataplane.plan.headend import Faults
from psid_agent.dataplane.routes import PROTOCOL
from psid_agent.errors import PsidError
from psid_agent.model import labels
from psid_agent.model.addresses import Address
from psid_agent.model.config import Action, Backend, Config, Role

_SETTINGS = Path("/proc/sys/net/mpls")
_AF_MPLS = 28
_LOOPBACK = 1


class _RouteMessage(rtmsg):  # type: ignore[misc]
    """pyroute2 does not know the attribute that we need, and its own `encode` would refuse it."""

    encode = nlmsg.encode

    nla_map = (
        *rtmsg.nla_map,
        ("RTA_PAD", "hex"),
        ("RTA_UID", "uint32"),
        ("RTA_TTL_PROPAGATE", "uint8"),
    )


class _Target(NamedTuple):
    """A pop for this node is a route to `lo`, where what lies beneath comes in again."""

    device: int = _LOOPBACK
    address: Address | None = None
    labels: tuple[int, ...] = ()


def is_available() -> bool:
    return _SETTINGS.is_dir()


def is_used(config: Config) -> bool:
    mpls = config.mpls
    return bool(mpls.local_label or mpls.psid) or any(p.is_mpls for p in config.policy.values())


class LinuxMpls:
    """An MPLS route has no metric, so ours are those with our protocol."""

    def __init__(self, netlink: IPRoute) -> None:
        self._netlink = netlink
        self._followed: tuple[object, ...] = ()
        self._routes: dict[int, _Target | None] = {}
        if is_available():
            found = netlink.route("dump", family=_AF_MPLS)
            self._routes = {r.get("dst")[0]["label"]: None for r in found if r["proto"] == PROTOCOL}

    def follow(self, plan: Plan, network: Network, faults: Faults) -> None:
        if plan.config.dataplane.backend is not Backend.KERNEL:
            self.withdraw()
            return
        inputs = plan, network, faults
        if len(self._followed) == len(inputs) and all(map(operator.is_, inputs, self._followed)):
            return
        if self._followed and network is not self._followed[1]:  # routes go with their devices
            self._routes = {
                n: t if t and t.device == _LOOPBACK else None for n, t in self._routes.items()
            }
        self._followed = ()
        if wanted := dict(_wanted(plan, network, faults)):
            _enable(plan.config, network, max(wanted))
        self._replace(wanted)
        self._followed = inputs

    def withdraw(self) -> None:
        self._followed = ()
        self._replace({})

    def _replace(self, wanted: Mapping[int, _Target]) -> None:
        for label in self._routes.keys() - wanted.keys():
            self._request(RTM_DELROUTE, 0, label, None)
            del self._routes[label]
        for label, target in wanted.items():
            if self._routes.get(label) != target:
                flags = NLM_F_CREATE | (NLM_F_REPLACE if label in self._routes else NLM_F_EXCL)
                self._request(RTM_NEWROUTE, flags, label, target)
                self._routes[label] = target

    def _request(self, kind: int, flags: int, label: int, target: _Target | None) -> None:
        message = _RouteMessage()
        message.update(family=_AF_MPLS, dst_len=20, table=254, proto=PROTOCOL, type=1)
        attributes: list[tuple[str, object]] = [("RTA_DST", _stack((label,)))]
        if target:
            # As on XDP, the labels' TTL does not go into the IP packet.
            attributes += [("RTA_OIF", target.device), ("RTA_TTL_PROPAGATE", 0)]
            if target.address:
                attributes.append(
                    ("RTA_VIA", {"family": target.address.family, "addr": str(target.address)})
                )
            if target.labels:
                attributes.append(("RTA_NEWDST", _stack(target.labels)))
        message["attrs"] = attributes
        message["header"].update(type=kind, flags=NLM_F_REQUEST | NLM_F_ACK | flags)
        try:
            self._netlink.nlm_request_batch([message])  # IPRoute's nlm_request is broken in 0.9
        except NetlinkError as error:
            reason = (
                "Linux has somebody else's route for it" if error.code == errno.EEXIST else error
            )
            raise PsidError(f"cannot program the label {label}: {reason}") from error


def _wanted(plan: Plan, network: Network, faults: Faults) -> Iterator[tuple[int, _Target]]:
    mpls = plan.config.mpls
    own = labels.local(mpls.local_label, plan.config.policy)
    yield from ((label, _Target()) for label, psid in mpls.psid.items() if not psid.learned)
    # Each label, with the stack that replaces it.
    stacks = [
        (label, [label]) for label, entry in own.items() if entry.action is not Action.BINDING
    ]
    for policy in plan.policies.values():
        if isinstance(label := policy.config.binding_sid, int):
            stacks += [(label, labels.stack(each.config)) for each in policy.active(faults)[1]]
    for label, stack in stacks:
        hop, pushed = labels.leaving(stack, own)
        if hop is None:
            yield label, _Target()
        elif device := network.devices.get(hop.interface or ""):
            yield label, _Target(device.index, hop.address, tuple(pushed))


def _enable(config: Config, network: Network, highest: int) -> None:
    """These settings are left as they are afterwards, since others may rely on them too."""
    core = (i.name for i in config.dataplane.interface.values() if i.role is Role.CORE)
    try:
        if int((size := _SETTINGS / "platform_labels").read_text()) <= highest:
            size.write_text(str(min(2 * highest, 2**20 - 1)))
        for name in {"lo", *core} & network.devices.keys():
            (_SETTINGS / "conf" / name / "input").write_text("1")
    except OSError as error:
        raise PsidError(f"cannot turn Linux's MPLS on: {error}") from error


def _stack(values: tuple[int, ...]) -> list[dict[str, int]]:
    return [{"label": label, "bos": int(at == len(values))} for at, label in enumerate(values, 1)]
