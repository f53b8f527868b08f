"""The periods that bpf/marking.h has counted."""

from typing import NamedTuple

from psid_agent.dataplane import layout
from psid_agent.dataplane.libbpf import CPUS, Map
from psid_agent.dataplane.table import KeptTable
from psid_agent.stamp import clock

SHOWN = 12  # of HISTORY_SLOTS; the others may be open, or about to be used again


class Period(NamedTuple):
    number: int
    is_complete: bool
    packets: int
    octets: int
    mean_time: int | None  # nanoseconds from the period's start


class Histories(KeptTable):
    def __init__(self, histories: Map) -> None:
        super().__init__(
            "histories", histories, lambda: layout.pack("history", since=clock.now()) * CPUS
        )

    def closed(self, key: int, milliseconds: int) -> list[Period]:
        """A period is open from half a period before its start to half a period after its end."""
        length = milliseconds * 10**6
        first_open = (clock.now() - length // 2) // length
        if (value := self.map.get(layout.u64(key))) is None:
            return []
        per_cpu = layout.ffi.from_buffer("struct history[]", value)
        periods = []
        for number in range(first_open - SHOWN, first_open):
            slots = [each.periods[number % layout.constants.HISTORY_SLOTS] for each in per_cpu]
            slots = [slot for slot in slots if slot.number == number]
            packets = sum(slot.packets for slot in slots)
            times = sum(slot.time_sum for slot in slots) << layout.constants.TIME_SUM_SHIFT
            is_complete = per_cpu[0].since <= number * length - length // 2
            octets, mean = sum(s.octets for s in slots), packets and times // packets - length
            periods.append(Period(number, is_complete, packets, octets, mean if packets else None))
        return periods
