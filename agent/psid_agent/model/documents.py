"""Walks the top container's JSON, with or without state, as a client receives it."""

from collections.abc import Iterator

from psid_agent.model.reader import Json

PLANES = "srv6", "mpls"


def psids(top: Json) -> Iterator[Json]:
    for plane in PLANES:
        yield from top.get(plane, {}).get("psid", [])


def segment_lists(top: Json) -> Iterator[tuple[Json, Json, Json]]:
    """Each with its policy and its candidate path."""
    for policy in top.get("policy", []):
        for path in policy.get("candidate-path", []):
            for entry in path.get("segment-list", []):
                yield policy, path, entry


def probed(top: Json) -> Iterator[tuple[Json, Json, Json]]:
    """The state of each probed segment list, with its session and its candidate path."""
    for session in top.get("stamp", {}).get("session", []):
        for path in session.get("candidate-path", []):
            for entry in path.get("segment-list", []):
                yield session, path, entry


def drops(top: Json) -> Iterator[tuple[str, str, int]]:
    """The data plane, the reason and the count, for each reason that has counted a packet."""
    for plane in PLANES:
        for reason, count in top.get(plane, {}).get("counters", {}).items():
            if count.isdecimal() and int(count):
                yield plane, reason, int(count)
