"""The outage of a 1+1 switch."""

import time

from benchmarks import report
from benchmarks.cut import cut
from benchmarks.report import Comparison
from psid_agent.lab.network import Lab
from tests.rig.diamond import WAYS, Diamond, Srv6

_RATE = 10_000
_ROUNDS = 7


def run() -> None:
    outages, duplicated = [], 0
    with Lab() as lab, Diamond(lab, cables=False) as net:
        net.reset(Srv6(), "xdp")
        north, south = (net.plane.psid("egress", way) for way in WAYS)
        net.configure("headend", policy=net.policy("headend", protected=True))
        for number in range(_ROUNDS):
            group = {"name": f"round {number}", "primary": north, "secondary": south}
            net.configure("egress", protection_group=group)
            with net.flow(_RATE) as flow:
                time.sleep(0.3)
                with cut(lab["north"], lab["egress"]):
                    time.sleep(0.3)
            outages.append(1000 * flow.lost / _RATE)
            duplicated += flow.duplicated
    title = f"1+1 protection at {_RATE:,} packets a second, with {duplicated} duplicated"
    report.show(title, "ms", [Comparison("outage", outages, "the target", [10], at_most=1)])
