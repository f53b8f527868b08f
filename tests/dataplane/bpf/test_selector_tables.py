"""bpf/protection/selector.h, packet by packet.

A script is arrivals: `a5` is a copy from the primary at 5 ms, and `b` and `c` are the other members.
A capital says that the copy is forwarded. The hold time is 10 ms, and wait-to-restore is 30 ms.
"""

import pytest

from psid_agent.dataplane.ebpf import layout
from tests.rig import machines
from tests.rig.machines import EPOCH, MS

CAUSES = layout.enumerators("cause")
MEMBERS = "abc"
FAILED = "A0 b0 b5 b10 B15"


def play(script, is_revertive=True, **initial):
    """Checks each copy's fate and the counters, and returns the switches as member and cause."""
    key, selectors = next(machines.keys), machines.table("selectors")
    selectors.set(layout.u64(key), layout.pack("selector", **initial))
    group = {"hold_time": 10 * MS, "wait_to_restore": 30 * MS, "is_revertive": is_revertive}
    fates = []
    for word in script.lower().split():
        member = layout.pack("membership", selector=key, member=MEMBERS.index(word[0]), **group)
        is_forwarded = machines.step("receive_copy", EPOCH + int(word[1:]) * MS, member)
        fates.append(word.upper() if is_forwarded else word)
    assert fates == script.split()

    names = {value: name for name, value in CAUSES.items()}
    switches = [f"{MEMBERS[each.after]} {names[each.cause]}" for each in machines.events(key)]
    selector = layout.unpack("selector", selectors.get(layout.u64(key)))
    forwarded = sum(map(str.isupper, fates))
    assert (selector.forwarded, selector.discarded) == (forwarded, len(fates) - forwarded)
    assert selector.switches == len(switches)
    return switches


STEADY = {
    "both deliver": "A0 b0 A5 b5 A10 b10 A15 b15",
    "the secondary is slower": "A0 A5 b8 A10 b13 A15 b18 b23",
    "the primary is slower": "b0 b5 A8 b10 A13 b15 A18 A23",
    "a pause, and the secondary is first after it": "A0 b1 b500 A501",
    "a pause after the secondary has trailed": "A0 A4 b5 b9 b500 A501",
    "single packets, far apart": "b0 A1 b100 A101 b200 A201",
    "the secondary fails": "A0 b0 A5 A10 A50",
    "the primary misses less than the hold time": "A0 b0 b5 b14 A14 b19 A19",
}


@pytest.mark.parametrize("script", STEADY.values(), ids=STEADY)
def test_unequal_delays_and_pauses_cause_no_switch(script):
    assert play(script) == []


FAILURES = {
    "after exactly the hold time": ("A0 b0 b1 b10 B11 B12", ["b"]),
    "a primary that never delivered": ("b0 b9 B10", ["b"]),
    "during a pause": ("A0 b0 b500 b505 B510", ["b"]),
    "under a flow slower than the hold time": ("A0 b0 b100 B200", ["b"]),
    "the first to outlast it wins": ("A0 b0 c0 c4 b5 c9 b10 C14 b15 C19", ["c"]),
    "one after the other": (f"{FAILED} c15 c20 c25 C30", ["b", "c"]),
    "back to the primary, with no wait": (f"{FAILED} a20 a25 A30", ["b", "a"]),
}


@pytest.mark.parametrize(("script", "members"), FAILURES.values(), ids=FAILURES)
def test_a_member_takes_over_after_delivering_alone_for_the_hold_time(script, members):
    assert play(script) == [f"{member} signal-fail" for member in members]


def both(start, end):
    return " ".join(f"a{time} B{time}" for time in range(start, end, 5))


REVERSIONS = {
    "after exactly wait-to-restore": f"{both(20, 50)} a49 B49 A50 b50",
    "a second cut starts the wait again": f"{both(20, 35)} B35 B40 B45 {both(50, 80)} A80",
    "a gap under the hold time does not": f"{both(20, 35)} B35 {both(40, 50)} A50",
}


@pytest.mark.parametrize("script", REVERSIONS.values(), ids=REVERSIONS)
def test_the_primary_takes_over_again_after_wait_to_restore(script):
    assert play(f"{FAILED} {script}") == ["b signal-fail", "a restored"]


def test_a_group_that_is_not_revertive_goes_back_only_if_the_secondary_fails():
    script = f"{FAILED} {both(20, 100)} a100 a105 A110"
    assert play(script, is_revertive=False) == ["b signal-fail", "a signal-fail"]


COMMANDS = {
    "forced, and the member is dead": ("forced", 1, "a0 a10 a20 a100", []),
    "forced, past wait-to-restore": ("forced", 1, both(0, 100), []),
    "locked out, and the primary is dead": ("lockout", 0, "b0 b10 b20 b100", []),
    "cleared": ("cleared", 0, "b0 B10", ["b signal-fail"]),
}


@pytest.mark.parametrize(("cause", "active", "script", "switches"), COMMANDS.values(), ids=COMMANDS)
def test_an_operator_s_command_holds_until_it_is_cleared(cause, active, script, switches):
    assert play(script, cause=CAUSES[cause], active=active) == switches
