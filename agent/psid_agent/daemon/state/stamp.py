"""The state and the notification of path-segment-stamp."""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.state import clock, present, select
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.events import AlarmChange
from psid_agent.dataplane.kernel import clock as stamp_clock
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import path_checks
from psid_agent.dataplane.plan.stamp import Session
from psid_agent.model.config import ReflectorMode
from psid_agent.model.reader import Json

_ALARMS = layout.enumerators("alarm")
_REFLECTIONS = layout.enumerators("reflection")
_WAYS_BACK = {value: name for name, value in layout.enumerators("way_back").items() if value}
_COUNTS = layout.field_names("probe_statistics")[1:-2]
_PERCENTILES = 50, 90, 99


def own_clock(_: str | None) -> Json:
    return {"synchronized": stamp_clock.read().is_synchronized}


def reflector(node: Node, error: Callable[[], str | None], _: str | None) -> Json:
    if node.settled is None or node.settled.config.stamp.reflector is None:
        return {}
    found = node.maps.reflections.all()
    counts = {name: str(found[layout.u32(slot)].packets) for name, slot in _REFLECTIONS.items()}
    since = clock.date_and_time(found[layout.u32(0)].since)
    return present({"error": error(), "counters": counts | {"discontinuity-time": since}})


def sessions(node: Node, key_files: KeyFiles, key: str | None) -> list[Json]:
    if (plan := node.settled) is None:
        return []
    found = []
    for name, session in select(plan.config.stamp.session, key, str).items():
        paths = [
            {
                "name": path.name,
                "segment-list": [
                    _segment_list(
                        node, key_files, plan.sessions.by_names[session.policy, path.name, each]
                    )
                    for each in path.segment_list
                ],
            }
            for path in plan.config.policy[session.policy].candidate_path.values()
        ]
        key_file = plan.config.stamp.profile[session.profile].key_file
        error = key_files.errors.get(key_file) if key_file else None
        found.append(present({"name": name, "key-error": error, "candidate-path": paths}))
    return found


def status(alarms: int) -> str:
    return next((name for name in ("up", "down") if alarms & _ALARMS[name]), "pending")


def finding(alarms: int) -> str:
    """What the egress wrote into the last reply."""
    return path_checks.VERDICTS[alarms >> layout.constants.FINDING_SHIFT]


def fault(session: Session, alarms: int) -> str | None:
    if (found := finding(alarms)) in ("unchecked", "passed"):
        return None
    return f"the egress {path_checks.explain(found, session.probe.segment_list)}"


def is_fatal(session: Session, alarms: int) -> bool:
    """As `loses_traffic` in bpf/stamp/sessions.h."""
    found, is_mpls = finding(alarms), not session.probe.segment_list.sids
    return found in ("unknown-sid", "wrong-behavior") or (found == "unknown-psid" and is_mpls)


def events(change: AlarmChange) -> Iterator[Json]:
    names = [status(change.after)] if status(change.after) != status(change.before) else []
    for alarm in ("delay", "loss"):
        if (change.before ^ change.after) & _ALARMS[alarm]:
            names.append(f"{alarm}-{'exceeded' if change.after & _ALARMS[alarm] else 'cleared'}")
    probe = change.session.probe
    for name in names:
        yield {
            "session": probe.session.name,
            "candidate-path": probe.names[1],
            "segment-list": probe.names[2],
            "event": name,
            "time": clock.date_and_time(clock.boot_time() + change.time),
        }


def reading(node: Node, key_files: KeyFiles, session: Session) -> tuple[Any, Any] | None:
    if key_files.lacks_key(session.probe.profile):
        return None  # what an earlier run found says nothing of the path now
    return node.maps.sessions.read(session.ssid)


def _segment_list(node: Node, key_files: KeyFiles, session: Session) -> Json:
    entry: Json = {"name": session.probe.names[2], "ssid": session.ssid}
    if (found := reading(node, key_files, session)) is None:
        return entry
    state, figures = found
    statistics = {
        **{name.replace("_", "-"): str(getattr(figures, name)) for name in _COUNTS},
        "one-way": _delays(figures.one_way),
        "round-trip": _delays(figures.round_trip),
        "discontinuity-time": clock.date_and_time(figures.since),
    }
    two_way = node.maps.sessions.two_way(session.ssid) if session.probe.session.is_two_way else None
    if two_way and two_way.has_reply:
        entry["reflector-synchronized"] = bool(two_way.is_synchronized)
        entry |= present({"return-path": _WAYS_BACK.get(two_way.way_back)})
        statistics |= _two_way(session, two_way)
    return entry | {
        "status": status(state.alarms),
        "egress-check": finding(state.alarms),
        **present({"fault": fault(session, state.alarms)}),
        "delay-alarm": bool(state.alarms & _ALARMS["delay"]),
        "loss-alarm": bool(state.alarms & _ALARMS["loss"]),
        "statistics": present(statistics),
    }


def _two_way(session: Session, figures: Any) -> Json:
    found: Json = {"backward": _delays(figures.backward)}
    if session.probe.session.reflector_mode is ReflectorMode.STATEFUL:
        # Each is below zero for a moment after packets have changed places.
        found["lost-forward"] = str(max(figures.lost_forward, 0))
        found["lost-backward"] = str(max(figures.lost_backward, 0))
    if figures.has_counts:
        sent, received = figures.traffic_sent, figures.traffic_received
        found["traffic"] = {
            "sent": str(sent),
            "received": str(received),
            "lost": str(sent - received),
        }
    return found


def _delays(delays: Any) -> Json:
    if not delays.count:
        return {}
    figures = {
        "last": delays.last,
        "minimum": delays.minimum,
        "mean": delays.sum // delays.count,
        "maximum": delays.maximum,
        "variation": delays.variation_sum // max(delays.count - 1, 1),
    }
    below: list[int] = list(itertools.accumulate(delays.buckets))
    for percent in _PERCENTILES:
        exponent, step = divmod(bisect.bisect_left(below, below[-1] * percent / 100), 8)
        middle = (17 + 2 * step) << exponent + 6
        figures[f"percentile-{percent}"] = min(max(middle, delays.minimum), delays.maximum)
    return {name: str(value) for name, value in figures.items()}
