"""The outage of a 1+1 switch."""

import statistics
import time

from benchmarks import report
from benchmarks.report import Comparison
from psid_agent.lab.network import Lab
from tests.rig.diamond import WAYS, Diamond, Srv6

_RATE = 10_000
_ROUNDS = 7


def run() -> None:
    outages, rates, duplicated = [], [], 0
    with Lab() as lab, Diamond(lab, cables=False) as net:
        net.reset(Srv6(), "xdp")
        north, south = (net.plane.psid("egress", way) for way in WAYS)
        net.configure("headend", policy=net.policy("headend", protected=True))
        blackhole = f"blackhole {lab['egress'].locator} metric 1"
        for number in range(_ROUNDS):
            group = {"name": f"round {number}", "primary": north, "secondary": south}
            net.configure("egress", protection_group=group)
            with net.flow(_RATE) as flow:  # a cut from this process would hold the flow's thread up
                start = time.monotonic()
                time.sleep(0.3)
                lab["north"].ip(f"route add {blackhole}")
                time.sleep(0.3)
                rates.append(flow.sent / (time.monotonic() - start))
            lab["north"].ip(f"route del {blackhole}")
            outages.append(1000 * flow.lost / rates[-1])
            duplicated += flow.duplicated
    title = f"1+1 at {statistics.median(rates):,.0f} packets/s, {duplicated} duplicated"
    report.show(title, "ms", [Comparison("outage", outages, "the target", [10], at_most=1)])
