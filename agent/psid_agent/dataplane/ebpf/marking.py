"""The periods that bpf/protection/marking.h has counted."""

from typing import NamedTuple

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import CPUS, Map
from psid_agent.dataplane.ebpf.tables import ZeroedTable
from psid_agent.dataplane.kernel import clock

SHOWN = 12  # of PERIOD_SLOTS; the others may be open, or about to be used again


class Period(NamedTuple):
    number: int
    is_complete: bool
    packets: int
    octets: int
    mean_time: int | None  # nanoseconds from the period's start


class MarkingPeriods(ZeroedTable):
    def __init__(self, marking_periods: Map) -> None:
        super().__init__(
            "marking_periods",
            marking_periods,
            lambda: layout.pack("marking_periods", since=clock.now()) * CPUS,
        )

    def closed(self, key: int, milliseconds: int, now: int) -> list[Period]:
        """A period is open from half a period before its start to half a period after its end."""
        length = milliseconds * 10**6
        first_open = (now - length // 2) // length
        if (value := self.map.get(layout.u64(key))) is None:
            return []
        per_cpu = layout.ffi.from_buffer("struct marking_periods[]", value)
        periods = []
        for number in range(first_open - SHOWN, first_open):
            slots = [each.slots[number % layout.constants.PERIOD_SLOTS] for each in per_cpu]
            slots = [slot for slot in slots if slot.number == number]
            packets = sum(slot.packets for slot in slots)
            times = sum(slot.time_sum for slot in slots) << layout.constants.TIME_SUM_SHIFT
            is_complete = per_cpu[0].since <= number * length - length // 2
            octets, mean = sum(s.octets for s in slots), packets and times // packets - length
            periods.append(Period(number, is_complete, packets, octets, mean if packets else None))
        return periods
