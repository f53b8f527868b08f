"""When STAMP keeps traffic off a list, as a table of times and alarms."""

from types import SimpleNamespace

import pytest

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.gates import Gates

UP, DOWN, DELAY = (layout.enumerators("alarm")[name] for name in ("up", "down", "delay"))
CASES = {
    "a session that is pending closes nothing": [(0, 0, False), (99, None, False)],
    "down closes until up and the hold-down": [
        (0, DOWN, True),
        (50, UP, True),
        (51.9, None, True),
        (52, None, False),
    ],
    "no time opens a gate that is down": [(0, DOWN, True), (10**6, None, True)],
    "a relapse starts the hold-down again": [
        (0, DOWN, True),
        (1, UP, True),
        (2, DOWN, True),
        (4, UP, True),
        (5, None, True),
        (6, None, False),
    ],
    "another alarm does not prolong it": [
        (0, DOWN, True),
        (1, UP, True),
        (2, UP | DELAY, True),
        (3, None, False),
    ],
    "the first up has no hold-down": [(0, UP, False)],
}
SESSION = SimpleNamespace(
    list_key=b"list", probe=SimpleNamespace(session=SimpleNamespace(hold_down=2000))
)


@pytest.mark.parametrize("steps", CASES.values(), ids=CASES)
def test_a_gate(steps):
    gates = Gates()
    for now, alarms, is_closed in steps:
        if alarms is not None:
            gates.follow(SESSION, alarms, now)
        assert (b"list" in gates.closed(now)) == is_closed, now


def test_a_list_that_is_no_longer_probed_loses_its_gate():
    gates = Gates()
    gates.follow(SESSION, DOWN, 0)
    gates.keep_only([])
    assert not gates.closed(1)
