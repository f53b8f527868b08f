"""Counters, picked out of an agent's state."""

from typing import Any, NamedTuple

from psid_agent.model import documents
from psid_agent.model.reader import Json


class Traffic(NamedTuple):
    packets: int
    octets: int

    @classmethod
    def of(cls, entry: Json) -> "Traffic":
        return cls(int(entry["counters"]["packets"]), int(entry["counters"]["octets"]))


def received(state: Json) -> dict[Any, Traffic]:
    """By PSID."""
    return {entry["id"]: Traffic.of(entry) for entry in documents.psids(state)}


def sent(state: Json) -> dict[Any, Traffic]:
    """By the PSID of each segment list, or by its name if it has none."""
    return {
        entry.get("psid", entry["name"]): Traffic.of(entry)
        for *_, entry in documents.segment_lists(state)
    }


def drops(state: Json) -> dict[str, int]:
    """The reasons that have counted a packet."""
    totals: dict[str, int] = {}
    for _, reason, count in documents.drops(state):  # both data planes may have the same
        totals[reason] = totals.get(reason, 0) + count
    return totals
