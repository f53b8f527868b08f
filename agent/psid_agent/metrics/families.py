"""The agent's configuration and state as Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from prometheus_client import Metric, generate_latest

from psid_agent import shipped
from psid_agent.model import documents, outline
from psid_agent.model.outline import Chain, Step
from psid_agent.model.reader import Json

_READ = (
    *("dataplane", "policy", "protection-group", "stamp/session", "stamp/reflector"),
    *("srv6/psid", "srv6/counters", "mpls/psid", "mpls/counters"),
)
# Without the prefix psid_. A name that ends in _total is a counter's, and any other a gauge's.
_HELP = {
    "list_packets_total": "Packets that this headend sent on a segment list.",
    "list_octets_total": "Octets that this headend sent on a segment list.",
    "list_valid": "Whether a segment list can carry traffic.",
    "list_active": "Whether a segment list carries its policy's traffic now.",
    "policy_up": "Whether a policy has a valid candidate path.",
    "drops_total": "Packets that the dataplane dropped or took exception to, by reason.",
    "stamp_up": "Whether a list's probes come back. Absent until that is known.",
    "stamp_sent_total": "Probes sent.",
    "stamp_received_total": "Probes that came back.",
    "stamp_lost_total": "Probes that did not come back in time.",
    "stamp_delay_seconds": "The delay of probes: the last one's, or over all since they were cleared.",
    "stamp_lost_by_direction": "Lost probes, by the direction that a stateful reflector has shown.",
    "stamp_traffic_sent_total": "Packets sent on a list, as Direct Measurement counts them.",
    "stamp_traffic_received_total": "Those of them that the egress has counted.",
    "stamp_return_path_followed": "Whether the last reply took the return path that was asked for.",
    "stamp_alarm": "Whether a profile's delay or loss threshold is exceeded.",
    "stamp_key_usable": "Whether a session has the key file that it needs, if any.",
    "stamp_reflector_total": "What the two-way reflector did with probes and their TLVs.",
    "stamp_reflector_usable": "Whether the reflector has its port, and the key file that it needs.",
    "protection_on_primary": "Whether a protection group's active member is its primary.",
    "protection_forwarded_total": "Packets that a protection group forwarded.",
    "protection_discarded_total": "Copies that a protection group discarded.",
    "protection_switches_total": "Changes of a protection group's active member.",
    "protection_copies_total": "Copies that a member of a lossless group delivered, by their fate.",
    "protection_copies_missing": "Packets that a lossless group forwarded and a member never delivered.",
    "config_in_force": "Whether the dataplane runs the running configuration.",
    "interface_attached": "Whether the dataplane is attached to a listed interface.",
    "objects_failing": "Kernel objects that cannot be put in place or keep being undone, up to 64.",
    "repairs_total": "Kernel objects that the agent had to put back.",
    "slow_path_packets_total": "Packets handed to the slow path.",
    "build_info": "The agent's version.",
}
_DELAYS = "last", "minimum", "mean", "maximum", "variation", "percentile-50", "percentile-99"

_Sample = tuple[str, dict[str, str], float]


class _Collected(NamedTuple):
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def chains() -> list[Chain]:
    found = []
    for path in _READ:
        steps = [Step(outline.top())]
        for name in path.split("/"):
            steps.append(Step(steps[-1].node.children[name]))
        found.append(tuple(steps))
    return found


def exposition(process: Sequence[Metric], parts: Sequence[Json]) -> bytes:
    top: Json = {}
    for part in parts:
        for name, value in part.items():
            top[name] = top[name] | value if name in top else value
    families: dict[str, Metric] = {}
    for source in (_health, _drops, _lists, _stamp, _protection):
        for name, labels, value in source(top):
            if name not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                families[name] = Metric(f"psid_{name.removesuffix('_total')}", _HELP[name], kind)
            families[name].add_sample(f"psid_{name}", labels, value)
    return generate_latest(_Collected([*process, *families.values()])) + _psids(top)


def _psids(top: Json) -> bytes:
    """Written directly: at 100,000 PSIDs the library would take several times as long as the read."""
    rows = [(_psid_labels(e), e["counters"]) for e in documents.psids(top) if "counters" in e]
    lines = []
    for unit in ("packets", "octets"):
        name = f"psid_{unit}_total"
        lines.append(f"# HELP {name} {unit.title()} counted for a PSID.\n# TYPE {name} counter\n")
        lines += [f"{name}{{{labels}}} {counters[unit]}\n" for labels, counters in rows]
    return "".join(lines).encode()


def _psid_labels(entry: Json) -> str:
    labels = f'psid="{entry["id"]}"'
    if text := entry.get("description"):
        escaped = text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
        labels += f',description="{escaped}"'
    return f'{labels},learned="true"' if entry.get("learned") else labels


def _health(top: Json) -> Iterator[_Sample]:
    yield "build_info", {"version": shipped.project()["version"]}, 1
    if not (dataplane := top.get("dataplane")):
        return
    yield "config_in_force", {}, "error" not in dataplane
    yield "slow_path_packets_total", {}, int(dataplane.get("slow-path-packets", 0))
    repairs = dataplane.get("reconciliation", {})
    yield "repairs_total", {}, int(repairs.get("repairs", 0))
    failing = (each.get("status") != "repaired" for each in repairs.get("object", []))
    yield "objects_failing", {}, sum(failing)
    for each in dataplane.get("interface", []):
        if attachment := each.get("attachment"):
            labels = {"interface": each["name"]}
            yield "interface_attached", labels, attachment not in ("absent", "failed")


def _drops(top: Json) -> Iterator[_Sample]:
    for plane in documents.PLANES:
        for reason, count in top.get(plane, {}).get("counters", {}).items():
            if count.isdecimal():
                yield "drops_total", {"plane": plane, "reason": reason}, int(count)


def _names(policy: str, path: Json, entry: Json) -> dict[str, str]:
    return {"policy": policy, "candidate_path": path["name"], "segment_list": entry["name"]}


def _lists(top: Json) -> Iterator[_Sample]:
    for policy in top.get("policy", []):
        yield "policy_up", {"policy": policy["name"]}, "active-candidate-path" in policy
    for policy, path, entry in documents.segment_lists(top):
        labels = _names(policy["name"], path, entry) | {"psid": str(entry.get("psid", ""))}
        if status := entry.get("status"):
            is_used = policy.get("protected") or policy.get("active-candidate-path") == path["name"]
            yield "list_valid", labels, status == "valid"
            yield "list_active", labels, status == "valid" and is_used
        yield from _counts("list", labels, entry.get("counters", {}), "packets", "octets")


def _stamp(top: Json) -> Iterator[_Sample]:
    if reflector := top.get("stamp", {}).get("reflector"):
        yield "stamp_reflector_usable", {}, "error" not in reflector
    for name, count in documents.reflections(top):
        yield "stamp_reflector_total", {"outcome": name}, count
    for session in top.get("stamp", {}).get("session", []):
        yield "stamp_key_usable", {"session": session["name"]}, "key-error" not in session
    for session, path, entry in documents.probed(top):
        labels = _names(session.get("policy", ""), path, entry) | {"session": session["name"]}
        figures = entry.get("statistics", {})
        if entry.get("status") in ("up", "down"):
            yield "stamp_up", labels, entry["status"] == "up"
        yield from _counts("stamp", labels, figures, "sent", "received", "lost")
        for alarm in ("delay", "loss"):
            yield "stamp_alarm", labels | {"alarm": alarm}, entry.get(f"{alarm}-alarm", False)
        yield from _counts("stamp_traffic", labels, figures.get("traffic", {}), "sent", "received")
        if taken := entry.get("return-path"):
            yield "stamp_return_path_followed", labels, taken == "followed"
        for way in ("forward", "backward"):
            if lost := figures.get(f"lost-{way}"):
                yield "stamp_lost_by_direction", labels | {"direction": way}, int(lost)
        for way in ("one-way", "backward", "round-trip"):
            for name in _DELAYS:
                if (delay := figures.get(way, {}).get(name)) is not None:
                    which = labels | {"way": way, "statistic": name}
                    yield "stamp_delay_seconds", which, int(delay) / 1e9


def _protection(top: Json) -> Iterator[_Sample]:
    for group in top.get("protection-group", []):
        labels, counters = {"group": group["name"]}, group.get("counters", {})
        if "active" in group:
            yield "protection_on_primary", labels, group["active"] == group.get("primary")
        yield from _counts("protection", labels, counters, "forwarded", "discarded", "switches")
        for member in group.get("member", []):
            named = labels | {"psid": str(member["psid"])}
            yield "protection_copies_missing", named, int(member["missing"])
            for fate in ("first", "duplicate", "outside-window"):
                yield "protection_copies_total", named | {"fate": fate}, int(member[fate])


def _counts(subject: str, labels: dict[str, str], counters: Json, *names: str) -> Iterator[_Sample]:
    return ((f"{subject}_{n}_total", labels, int(counters[n])) for n in names if n in counters)
