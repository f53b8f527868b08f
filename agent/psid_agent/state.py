"""Operational state as RFC 7951 JSON, for sysrepo and gNMI alike."""

import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, TypeVar

from psid_agent.dataplane import layout
from psid_agent.dataplane.counters import Counters
from psid_agent.dataplane.forwarding import REASONS
from psid_agent.dataplane.headend import CompiledPolicy
from psid_agent.dataplane.interfaces import Attachment
from psid_agent.dataplane.node import Node
from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

_Key = TypeVar("_Key")
_Entry = TypeVar("_Entry")

# Gives the state at one path: a container's members, or a list's entries. Given a list's key as
# text, it may leave the other entries out.
Section = Callable[[str | None], Any]


class State:
    def __init__(self, node: Node, error: Callable[[], str | None]) -> None:
        self._node = node
        self._error = error
        self._boot = 0
        self.sections: Mapping[str, Section] = {
            "dataplane": self._dataplane,
            "srv6/psid": self._psids,
            "srv6/counters": self._reasons,
            "policy": self._policies,
        }

    def _dataplane(self, _: str | None) -> Json:
        settled = self._node.settled
        interfaces = [
            {"name": name, **_attachment(outcome)}
            for name, outcome in self._node.interfaces.attachments.items()
            if settled and name in settled.config.dataplane.interface
        ]
        return _present({"error": self._error(), "interface": interfaces})

    def _psids(self, key: str | None) -> list[Json]:
        if self._node.settled is None:
            return []
        table, boot = self._node.forwarding.psids, self._boot_time()
        psids = _select(self._node.settled.config.srv6.psid, key, Address.parse)
        read = table.all().get if key is None else table.get
        return [
            {"id": str(psid), "counters": _traffic(counters, boot)}
            for psid in psids
            if (counters := read(psid))
        ]

    def _reasons(self, _: str | None) -> Json:
        slots = self._node.forwarding.reasons.all()
        counts = {name: str(slots[layout.u32(slot)].packets) for name, slot in REASONS.items()}
        return counts | {"discontinuity-time": _date_and_time(slots[layout.u32(0)].since)}

    def _policies(self, key: str | None) -> list[Json]:
        if self._node.settled is None:
            return []
        policies = _select(self._node.settled.policies, key, str)
        return [self._policy(policy) for policy in policies.values()]

    def _policy(self, policy: CompiledPolicy) -> Json:
        table, boot = self._node.forwarding.lists, self._boot_time()
        active = policy.active_path()
        paths = [
            {
                "name": path,
                "segment-list": [
                    {"name": each.config.name, "counters": _traffic(counters, boot)}
                    for each in lists
                    if (counters := table.get(each.counters))
                ],
            }
            for path, lists in policy.lists.items()
        ]
        return _present(
            {
                "name": policy.config.name,
                "active-candidate-path": active and active.name,
                "candidate-path": paths,
            }
        )

    def _boot_time(self) -> int:
        """The wall-clock time of CLOCK_MONOTONIC's zero, held still unless the clock is set."""
        boot = time.time_ns() - time.monotonic_ns()
        if abs(boot - self._boot) > 50_000_000:
            self._boot = boot
        return self._boot


def _select(
    entries: Mapping[_Key, _Entry], key: str | None, parse: Callable[[str], _Key]
) -> Mapping[_Key, _Entry]:
    if key is None:
        return entries
    try:
        wanted = parse(key)
    except (OSError, ValueError):
        return {}
    return {wanted: entries[wanted]} if wanted in entries else {}


def _present(members: Json) -> Json:
    return {name: value for name, value in members.items() if value not in (None, [])}


def _attachment(outcome: Attachment) -> Json:
    if outcome.mode:
        transmit = "direct" if outcome.takes_xdp else "slow-path"
        return {"attachment": outcome.mode.value, "transmit": transmit}
    if outcome.error:
        return {"attachment": "failed", "error": outcome.error}
    return {"attachment": "absent"}


def _traffic(counters: Counters, boot: int) -> Json:
    members = {
        "packets": str(counters.packets),
        "octets": str(counters.octets),
        "discontinuity-time": _date_and_time(counters.since),
    }
    if counters.last_seen:
        members["last-seen"] = _date_and_time(boot + counters.last_seen)
    return members


@lru_cache(maxsize=1024)
def _date_and_time(nanoseconds: int) -> str:
    return datetime.fromtimestamp(nanoseconds / 1e9, UTC).isoformat(timespec="milliseconds")
