"""bpf/stamp/sessions.h, step by step.

A script is words: `s` sends the next probe, 20 ms after the last; `3` is the reply to the fourth
probe, and `3:7` one that took 7 ms; `deadline` is the timer; `step+5` steps the clock by 5 ms.
"""

import struct

import pytest

from psid_agent.dataplane.ebpf import layout
from tests.rig import machines
from tests.rig.machines import EPOCH, MS

ALARMS = layout.enumerators("alarm")
COUNTS = "received", "lost", "duplicate", "reordered", "late", "untimed"
T2_AT = 16
USUAL = {"timeout": 60 * MS, "patience": 3, "down_after": 3, "delay_count": 1}


def timestamp(nanoseconds, is_ntp):
    seconds, fraction = divmod(nanoseconds, 10**9)
    if is_ntp:
        seconds, fraction = seconds + 2_208_988_800, (fraction << 32) // 10**9
    return struct.pack("!II", seconds % 2**32, fraction)


class Session:
    def __init__(self, first_sequence=0, start=EPOCH, **probe):
        self.ssid, self.first_sequence = next(machines.keys), first_sequence
        self.now, self.offset, self.sent_at, self.deadlines = start, 10**15, [], []
        self.is_ntp = probe.get("t2", {}).get("is_ntp", False)
        self.key = layout.u32(self.ssid)
        machines.table("probes").set(self.key, layout.pack("probe", **USUAL | probe))
        state = layout.pack("probe_state", next_sequence=first_sequence)
        machines.table("probe_states").set(self.key, state)
        machines.table("probe_statistics").set(self.key, layout.pack("probe_statistics"))

    def play(self, script):
        for word in script.split():
            if word == "s":
                self.send()
            elif word == "deadline":
                machines.step("pass_deadline", 0, self.key)
            elif word.startswith("step"):
                self.offset += round(float(word[4:]) * MS)
            else:
                self.reply(*map(int, word.split(":")))
        return self

    def send(self):
        self.now += 20 * MS
        self.sent_at.append(self.now)
        self.deadlines.append(machines.step("send_probe", self.offset, self.key) / MS)

    def reply(self, number, round_trip=1, one_way=0, is_forged=False):
        t1 = self.sent_at[number] if number < len(self.sent_at) else self.now
        payload = ((self.first_sequence + number) % 2**32).to_bytes(4) + timestamp(t1, self.is_ntp)
        payload = payload.ljust(T2_AT, b"\0") + timestamp(t1 + one_way * MS, self.is_ntp)
        fields = {"arrival": t1 + round_trip * MS, "payload": payload, "is_forged": is_forged}
        machines.step("receive_reply", self.offset, layout.pack("reply", ssid=self.ssid, **fields))

    @property
    def figures(self):
        return layout.unpack("probe_statistics", machines.table("probe_statistics").get(self.key))

    def counts(self):
        return {name: count for name in COUNTS if (count := getattr(self.figures, name))}

    def events(self):
        """Each change of the alarms: `up`, `down`, `+delay`, `-delay`, `+loss` or `-loss`."""
        words = []
        for event in machines.events(self.ssid):
            changed = event.before ^ event.after
            words += [name for name in ("up", "down") if changed & event.after & ALARMS[name]]
            for name in ("delay", "loss"):
                if changed & ALARMS[name]:
                    words.append(("+" if event.after & ALARMS[name] else "-") + name)
        return " ".join(words)


REPLIES = {
    "in order": ("s 0 s 1 s 2", {"received": 3}),
    "still awaited": ("s s s", {}),
    "at the last moment": ("s s s 0 1 2 s", {"received": 3}),
    "lost once three more are sent": ("s s 1 s 2 s 3", {"received": 3, "lost": 1}),
    "late, and still lost": ("s s 1 s 2 s 3 0", {"received": 3, "lost": 1, "late": 1}),
    "twice": ("s 0 0 0", {"received": 1, "duplicate": 2}),
    "twice, long after": ("s 0 s 1 s 2 s 3 s 4 0", {"received": 5, "duplicate": 1}),
    "swapped": ("s s 1 0", {"received": 2, "reordered": 1}),
    "one overtakes two": ("s s s 2 0 1", {"received": 3, "reordered": 2}),
    "all slow, in order": ("s s s 0 s 1 s 2 3 4", {"received": 5}),
    "to a probe never sent": ("s 0 1 9", {"received": 1, "late": 2}),
}


@pytest.mark.parametrize("first_sequence", [0, 2**32 - 2], ids=["from 0", "across the wrap"])
@pytest.mark.parametrize(("script", "counts"), REPLIES.values(), ids=REPLIES)
def test_each_reply_is_counted_as_one_kind(script, counts, first_sequence):
    assert Session(first_sequence).play(script).counts() == counts


def test_a_reply_of_the_last_lap_of_the_bitmap_does_not_hide_a_loss():
    lap = layout.constants.MAX_PROBE_WINDOW
    session = Session().play(" ".join(f"s {number}" for number in range(lap)) + " s s s s 0")
    assert session.counts() == {"received": lap, "lost": 1, "late": 1}


def test_a_forged_reply_is_counted_and_changes_nothing_else():
    session = Session().play("s")
    session.reply(0, is_forged=True)
    assert (session.figures.authentication_failed, session.counts(), session.events()) == (
        1,
        {},
        "",
    )
    assert session.play("0").counts() == {"received": 1}


LIVENESS = {
    "pending until a reply": ("s s", ""),
    "up at the first reply": ("s 0 s 1", "up"),
    "two unanswered are not enough": ("s 0 s s deadline", "up"),
    "the third gets until its deadline": ("s 0 s s s", "up"),
    "down at the deadline": ("s 0 s s s deadline", "up down"),
    "a reply beats the deadline": ("s 0 s s s 3 deadline", "up"),
    "down without ever being up": ("s s s deadline", "down"),
    "up again at the first reply": ("s 0 s s s deadline s 4", "up down up"),
    "a late reply is no sign of life": ("s s s deadline s 0", "down"),
    "nor is a duplicate": ("s 0 s s s 0 deadline", "up down"),
    "a restart ended the timer: not yet": ("s 0 s s s s s s", "up"),
    "a restart ended the timer: down by count": ("s 0 s s s s s s s", "up down"),
}


@pytest.mark.parametrize(("script", "events"), LIVENESS.values(), ids=LIVENESS)
def test_a_session_goes_up_and_down(script, events):
    assert Session().play(script).events() == events


DEADLINES = {
    "two round trips and 4 ms": ("s 0:5 s s s s", [0, 0, 0, 14, 0]),
    "at most the timeout": ("s 0:40 s s s", [0, 0, 0, 60]),
    "the timeout, with no round trip known": ("s s s", [0, 0, 60]),
}


@pytest.mark.parametrize(("script", "milliseconds"), DEADLINES.values(), ids=DEADLINES)
def test_only_the_last_of_down_after_probes_sets_a_deadline(script, milliseconds):
    assert Session().play(script).deadlines == milliseconds


ABSOLUTE = {"delay_limit": 10 * MS, "delay_count": 2}
DELAY_ALARMS = {
    "at the limit": (ABSOLUTE, [10, 10, 10], "up"),
    "over, but not in a row": (ABSOLUTE, [11, 1, 11, 1], "up"),
    "over twice in a row": (ABSOLUTE, [11, 11, 11], "up +delay"),
    "under, but not in a row": (ABSOLUTE, [11, 11, 1, 11, 1], "up +delay"),
    "under twice in a row": (ABSOLUTE, [11, 11, 1, 1], "up +delay -delay"),
    "at the percentage": ({"delay_percentage": 50}, [10, 15], "up"),
    "over the percentage": ({"delay_percentage": 50}, [10, 16], "up +delay"),
    "of the least, not the last": ({"delay_percentage": 50}, [12, 8, 11, 13], "up +delay"),
    "no threshold": ({}, [1, 50], "up"),
}


@pytest.mark.parametrize(("probe", "delays", "events"), DELAY_ALARMS.values(), ids=DELAY_ALARMS)
def test_the_delay_alarm_follows_replies_in_a_row(probe, delays, events):
    script = " ".join(f"s {number}:{delay}" for number, delay in enumerate(delays))
    assert Session(**probe).play(script).events() == events


def test_with_a_reflector_the_delay_alarm_judges_the_way_out_alone():
    session = Session(t2={"offset": T2_AT}, delay_limit=10 * MS)
    assert session.play("s 0:50:10").events() == "up"
    assert session.play("s 1:12:11").events() == "+delay"


# Each x is a probe that is lost, which shows three probes later.
LOSS_ALARMS = {
    "one is too few": (".x......", "up"),
    "two, too far apart": (".x...x......", "up"),
    "two, not yet known": (".x..x..", "up"),
    "two within the window": (".x..x...", "up +loss"),
    "the first leaves the window": (".x..x....", "up +loss -loss"),
}


@pytest.mark.parametrize(("fates", "events"), LOSS_ALARMS.values(), ids=LOSS_ALARMS)
def test_the_loss_alarm_is_raised_while_two_of_the_last_four_are_lost(fates, events):
    script = " ".join("s" if fate == "x" else f"s {n}" for n, fate in enumerate(fates))
    assert Session(loss_limit=2, loss_window=4).play(script).events() == events


# The replies that give a round trip, those that give a one-way delay, and the untimed.
TIMING = {
    "a steady clock": ("s 0:2:1 s 1:2:1", (2, 2, 0)),
    "a step forward under way": ("s step+1000 0:1002:1", (0, 0, 1)),
    "a step back under way": ("s step-1 0:2:1", (0, 0, 1)),
    "a step spoils all that are under way": ("s s step+5 s 0:7:1 1:7:1 2:2:1", (1, 1, 2)),
    "a step between probes": ("s 0:2:1 step+1000 s 1:2:1", (2, 2, 0)),
    "jitter in reading the clocks": ("s step+0.04 0:2:1", (1, 1, 0)),
    "T2 before T1": ("s 0:2:-1", (1, 0, 1)),
    "T2 after the arrival": ("s 0:2:3", (1, 0, 1)),
    "an arrival before T1": ("s 0:-1:0", (0, 0, 1)),
}


@pytest.mark.parametrize(("script", "expected"), TIMING.values(), ids=TIMING)
def test_an_impossible_delay_is_no_figure(script, expected):
    session = Session(t2={"offset": T2_AT}).play(script)
    figures = session.figures
    assert (figures.round_trip.count, figures.one_way.count, figures.untimed) == expected
    assert session.events() == "up"


@pytest.mark.parametrize("is_ntp", [False, True], ids=["ptp", "ntp"])
@pytest.mark.parametrize("seconds", [1_800_000_000, 2**32 - 2_208_988_800, 2**32])
def test_delays_are_exact_also_where_a_timestamp_s_seconds_wrap(seconds, is_ntp):
    session = Session(start=seconds * 10**9 - 22 * MS, t2={"offset": T2_AT, "is_ntp": is_ntp})
    figures = session.play("s 0:10:4 s 1:16:1 s 2:13:7").figures
    for delays, expected in (
        (figures.one_way, [1, 7, 7, 12, 9]),
        (figures.round_trip, [10, 16, 13, 39, 9]),
    ):
        found = delays.minimum, delays.maximum, delays.last, delays.sum, delays.variation_sum
        assert found == pytest.approx([each * MS for each in expected], abs=4 * is_ntp)


class TwoWay(Session):
    """A word such as `3/1` is the reply to the fourth probe, which the reflector has numbered 1."""

    def __init__(self, first_sequence=0, **probe):
        two_way = {"port": 862, "is_stateful": True}
        super().__init__(first_sequence, two_way=two_way, patience=20, **probe)
        machines.table("two_way_statistics").set(self.key, layout.pack("two_way_statistics"))

    def play(self, script):
        for word in script.split():
            self.send() if word == "s" else self.answer(*map(int, word.split("/")))
        return self

    def answer(self, number, numbered=0, t2=2, t3=7, t4=10, is_ntp=False, **fields):
        t1 = self.sent_at[number]
        payload = struct.pack(
            "!I8sH2x8sI8s",
            *(numbered % 2**32, timestamp(t1 + t3 * MS, is_ntp), 0 if is_ntp else 0x4000),
            timestamp(t1 + t2 * MS, is_ntp),
            *((self.first_sequence + number) % 2**32, timestamp(t1, self.is_ntp)),
        )
        reply = layout.pack(
            "reply", ssid=self.ssid, arrival=t1 + t4 * MS, payload=payload, **fields
        )
        machines.step("receive_reply", self.offset, reply)

    @property
    def own(self):
        found = machines.table("two_way_statistics").get(self.key)
        return layout.unpack("two_way_statistics", found)


@pytest.mark.parametrize("ours_is_ntp", [False, True])
@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ({}, (2, 3, 5)),
        ({"is_ntp": True}, (2, 3, 5)),
        ({"t2": 1002, "t3": 1007}, (None, None, 5)),  # its clock is ahead
        ({"t2": -1002, "t3": -997}, (None, None, 5)),
        ({"t2": 7, "t3": 2}, (None, None, None)),
        ({"t3": 13}, (None, None, None)),
    ],
)
def test_a_two_way_round_trip_is_without_the_reflector_s_time(reply, expected, ours_is_ntp):
    session = TwoWay(t2={"is_ntp": ours_is_ntp}).play("s")
    session.answer(0, **reply)
    delays = session.figures.one_way, session.own.backward, session.figures.round_trip
    assert tuple(round(each.last / MS) if each.count else None for each in delays) == expected
    assert session.counts() == {"received": 1} | ({"untimed": 1} if None in expected else {})


@pytest.mark.parametrize("first_sequence", [0, 2**32 - 2])
@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        ("0/0 1/1 2/2", (0, 0)),
        ("0/0 3/1", (2, 0)),
        ("0/0 3/3", (0, 2)),
        ("0/-1 5/2", (2, 2)),
        ("0/0 2/1 1/2 3/3", (0, 0)),  # reordered on the way out
        ("0/0 2/2 1/1 3/3", (0, 0)),  # and on the way back
        ("0/0 1/1 1/1 2/2", (0, 0)),
        ("0/500 3/0 5/1", (1, 0)),  # the reflector has started again
        ("2/0 3/1", (0, 0)),
    ],
)
def test_a_stateful_reflector_s_numbers_give_the_direction_of_loss(
    replies, expected, first_sequence
):
    figures = TwoWay(first_sequence).play("s " * 6 + replies).own
    assert (figures.lost_forward, figures.lost_backward) == expected


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([(100, 40), (110, 47), None, (130, 67)], (30, 27)),
        ([(2**32 - 4, 2**32 - 1), (6, 8)], (10, 9)),
        ([(100, 100), (110, 109), (120, 2), (130, 12)], (20, 19)),  # cleared at the egress
    ],
)
def test_direct_measurement_adds_up_the_differences_between_replies(counts, expected):
    session = TwoWay()
    for number, each in enumerate(counts):
        sent, received = each or (0, 0)
        fields = {"has_counts": bool(each), "traffic_sent": sent, "traffic_received": received}
        session.play("s").answer(number, number, **fields)
    assert (session.own.traffic_sent, session.own.traffic_received) == expected
