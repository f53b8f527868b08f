"""Where `psid loss` puts the blame, given what four nodes in a row have counted."""

import pytest

from psid_agent import loss

NUMBER, SECOND = 1_000_000, 10**9
EARLY, LATE = "2026-01-01T10:00:00+00:00", "2026-01-01T11:00:00+00:00"


def marked(packets):
    period = {"number": str(NUMBER), "complete": True, "packets": str(packets)}
    return {"alternate-psid": 16002, "period": [period]}


def node(packets, last_seen=None, drops=()):
    entry = {"id": 16001, "counters": {"last-seen": last_seen}, **marked(packets)}
    recent = [
        {"start": str((NUMBER + at) * SECOND), "end": str((NUMBER + at + 1) * SECOND)}
        | {"plane": "mpls", "reason": reason, "packets": str(count)}
        for reason, count, at in drops
    ]
    return {"mpls": {"psid": [entry]}, "oam": {"recent-drop": recent}}


CASES = {
    "a long outage stays on its link": (
        [node(100, LATE), node(0, EARLY), node(0, EARLY)], "100 between one and two",
    ),
    "a node that the path has left is not blamed": (
        [node(0, EARLY), node(100, LATE), node(0, LATE)], "100 between two and egress",
    ),
    "nor is one that the path never crossed": (
        [node(0), node(100, LATE), node(90, LATE)], "10 between two and egress",
    ),
    "a node drops after it has counted": (
        [node(100, LATE, [("no-route", 40, 0)]), node(60, LATE), node(60, LATE)],
        "40 dropped by one (no-route)",
    ),
    "a node drops before it counts": (
        [node(100, LATE), node(100, LATE), node(0, LATE, [("unknown-label", 300, 0)])],
        "100 dropped by egress (unknown-label)",
    ),
    "drops of another time, or too few, leave the link to blame": (
        [node(100, LATE, [("no-route", 40, -5), ("too-big", 2, 0)]), node(60, LATE), node(60, LATE)],
        "40 between one and two",
    ),
}  # fmt: skip


@pytest.mark.parametrize(("nodes", "where"), CASES.values(), ids=CASES)
def test_the_verdict(nodes, where):
    path = {"name": "main", "segment-list": [{"name": "core", "psid": 16001, **marked(100)}]}
    headend = {"policy": [{"name": "gold", "candidate-path": [path]}]}
    states = dict(zip(("headend", "one", "two", "egress"), (headend, *nodes), strict=True))
    assert [each.where for each in loss.compare(states)] == [where]
