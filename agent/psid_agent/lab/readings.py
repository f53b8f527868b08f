"""Counters, picked out of an agent's state."""

from typing import NamedTuple

from psid_agent.model.reader import Json


class Traffic(NamedTuple):
    packets: int
    octets: int

    @classmethod
    def of(cls, entry: Json) -> "Traffic":
        return cls(int(entry["counters"]["packets"]), int(entry["counters"]["octets"]))


def received(state: Json) -> dict[str, Traffic]:
    """By PSID."""
    return {entry["id"]: Traffic.of(entry) for entry in state.get("srv6", {}).get("psid", [])}


def sent(state: Json) -> dict[str, Traffic]:
    """By the PSID of each segment list, or by its name if it has none."""
    return {
        entry.get("psid", entry["name"]): Traffic.of(entry)
        for policy in state.get("policy", [])
        for path in policy.get("candidate-path", [])
        for entry in path["segment-list"]
    }


def drops(state: Json) -> dict[str, int]:
    """The reasons that have counted a packet."""
    counters = state["srv6"]["counters"].items()
    return {reason: int(count) for reason, count in counters if count.isdecimal() and int(count)}
