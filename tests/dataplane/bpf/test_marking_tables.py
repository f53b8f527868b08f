"""bpf/protection/marking.h and the periods read from it. Times are in ms, and a period has 100."""

import os

import pytest

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import CPUS
from psid_agent.dataplane.ebpf.marking import SHOWN, MarkingPeriods
from tests.rig import machines
from tests.rig.machines import EPOCH, MS

PERIOD = 100
FIRST = EPOCH // (PERIOD * MS)


def clock(milliseconds):
    return EPOCH + round(milliseconds * MS)


class Counter:
    """One node's periods of one path."""

    def __init__(self, since=-10_000):
        self.key, self.table = next(machines.keys), machines.table("marking_periods")
        self.marking = {"periods": self.key, "period": PERIOD * MS}
        empty = layout.pack("marking_periods", since=clock(since))
        self.table.set(layout.u64(self.key), empty * CPUS)

    def send(self, time):
        """Whether the packet gets the alternate PSID."""
        return machines.step("send_marked", clock(time), layout.pack("marking", **self.marking))

    def receive(self, time, is_alternate):
        member = layout.pack("membership", marking=self.marking, is_alternate=is_alternate)
        machines.step("receive_marked", clock(time), member)

    def closed(self, time):
        found = MarkingPeriods(self.table).closed(self.key, PERIOD, clock(time))
        return {period.number - FIRST: period for period in found}

    def packets(self, time):
        return {number: each.packets for number, each in self.closed(time).items() if each.packets}


@pytest.mark.parametrize(
    ("time", "period"), [(0, 0), (99.999_999, 0), (100, 1), (199.999_999, 1), (200, 2)]
)
def test_the_headend_sends_the_alternate_psid_in_odd_periods(time, period):
    headend = Counter()
    assert (headend.send(time), headend.packets(1000)) == (period % 2, {period: 1})


@pytest.mark.parametrize(
    ("time", "is_alternate", "period"),
    [
        (250, False, 2),
        (150, False, 2),
        (149.999_999, False, 0),
        (349.999_999, False, 2),
        (350, False, 4),
        (249.999_999, True, 1),
        (250, True, 3),
    ],
)
def test_a_packet_is_counted_in_the_nearest_period_of_its_psid(time, is_alternate, period):
    egress = Counter()
    egress.receive(time, is_alternate)
    assert egress.packets(1000) == {period: 1}


@pytest.mark.parametrize("offset", [-50, -20, 0, 0.004, 20, 50])
def test_an_offset_of_up_to_half_a_period_shows_as_delay_and_not_as_loss(offset):
    headend, egress = Counter(), Counter()
    for time in (0, 40, 99.999, 100, 199.999, 200):
        egress.receive(time + offset, headend.send(time))
    assert headend.packets(1000) == egress.packets(1000) == {0: 3, 1: 2, 2: 1}
    sent, received = headend.closed(1000), egress.closed(1000)
    delays = [received[number].mean_time - sent[number].mean_time for number in range(3)]
    assert delays == pytest.approx([offset * MS] * 3, abs=1 << layout.constants.TIME_SUM_SHIFT)


@pytest.mark.parametrize(("time", "last"), [(100, -1), (149.999_999, -1), (150, 0), (250, 1)])
def test_a_period_closes_half_a_period_after_its_end(time, last):
    assert list(Counter().closed(time)) == list(range(last + 1 - SHOWN, last + 1))


@pytest.mark.parametrize(("since", "first"), [(0, 1), (50, 1), (50.000_001, 2), (150, 2)])
def test_a_period_is_complete_if_counting_began_half_a_period_before_it(since, first):
    complete = [n for n, each in Counter(since).closed(550).items() if each.is_complete]
    assert complete == list(range(first, 5))


def test_a_slot_that_is_used_again_shows_nothing_of_its_earlier_period():
    headend, lap = Counter(), layout.constants.PERIOD_SLOTS
    for time in (0, 0, 100, lap * PERIOD):
        headend.send(time)
    assert headend.packets((lap + 3) * PERIOD) == {lap: 1}


def test_a_period_adds_up_what_every_cpu_counted():
    headend, cpus = Counter(), os.sched_getaffinity(0)
    try:
        for cpu, time in ((min(cpus), 16), (max(cpus), 48)):
            os.sched_setaffinity(0, {cpu})
            headend.send(time)
    finally:
        os.sched_setaffinity(0, cpus)
    periods = headend.closed(250)
    assert (periods[0].packets, periods[0].octets, periods[0].mean_time) == (2, 200, 32 * MS)
    assert (periods[1].packets, periods[1].mean_time) == (0, None)
