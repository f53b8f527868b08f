"""Walks the top container's JSON, with or without state, as a client receives it."""

from collections.abc import Iterator

from psid_agent.model.reader import Json

PLANES = "srv6", "mpls"


def psids(top: Json) -> Iterator[Json]:
    for plane in PLANES:
        yield from top.get(plane, {}).get("psid", [])


def paths(top: Json) -> Iterator[Json]:
    """The PSIDs, each with the counts of its alternate added, as a headend counts their list."""
    entries = {each["id"]: each for each in psids(top)}
    alternates = {each.get("alternate-psid") for each in entries.values() if "counters" in each}
    for psid, entry in entries.items():
        other = entries.get(entry.get("alternate-psid"), {})
        if "counters" in entry and "counters" in other:
            both = entry["counters"], other["counters"]
            counters = {name: max(c.get(name, "") for c in both) for name in both[0] | both[1]}
            counters |= {n: str(sum(int(c[n]) for c in both)) for n in ("packets", "octets")}
            words = filter(None, (entry.get("description"), f"with {other['id']}"))
            yield entry | {"counters": counters, "description": ", ".join(words)}
        elif psid not in alternates:
            yield entry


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


def reflections(top: Json) -> Iterator[tuple[str, int]]:
    """The counters of the STAMP reflector, if there is one."""
    counters = top.get("stamp", {}).get("reflector", {}).get("counters", {})
    return ((name, int(count)) for name, count in counters.items() if count.isdecimal())


def drops(top: Json) -> Iterator[tuple[str, str, int]]:
    """The data plane, the reason and the count, for each reason that has counted a packet."""
    for plane in PLANES:
        for reason, count in top.get(plane, {}).get("counters", {}).items():
            if count.isdecimal() and int(count):
                yield plane, reason, int(count)
