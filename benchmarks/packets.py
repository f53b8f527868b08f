"""The XDP program alone, where no generator can be the limit."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks import report, roles
from benchmarks.replay import Replay, Variation
from benchmarks.report import Comparison
from benchmarks.roles import Traffic
from psid_agent.lab.network import Lab
from tests.rig.packets import udp4, udp6
from tests.rig.router import Router

_ROUNDS = 25
_ALLOWED = 50  # nanoseconds
_NOT_OURS = {
    "IPv6": Traffic(udp6()),
    "IPv4": Traffic(udp4(dst="172.16.0.0")),
    "IPv6, random destinations": Traffic(udp6(), (Variation(14 + 36, 1 << 24),)),
    "IPv4, random destinations": Traffic(udp4(dst="172.16.0.0"), (Variation(30, 1 << 24),)),
}


def run() -> None:
    with Lab() as lab:
        router = Router(lab).start()
        roles.configure(router)
        programs = Replay(router.agent, router.node, "to-west")

        def nanoseconds(traffic: Traffic) -> float:
            programs.prepare(router.west.frame(traffic.packet), *traffic.variations)
            return programs.nanoseconds()

        def rate(cores: int) -> float:
            programs.prepare(router.west.frame(roles.TRANSIT.packet))
            with ThreadPoolExecutor(cores) as pool:
                return sum(pool.map(partial(_rate_on, programs), range(cores)))

        costs = report.in_turns(_ROUNDS, {n: partial(nanoseconds, t) for n, t in _NOT_OURS.items()})
        rates = report.in_turns(_ROUNDS, {"one": partial(rate, 1), "two": partial(rate, 2)})
        router.stop()
    extra = [Comparison(n, each, "the target", [_ALLOWED], at_most=1) for n, each in costs.items()]
    report.show("Traffic that is not ours, beyond a program that only passes", "ns", extra)
    scaling = Comparison("two cores", rates["two"], "one", rates["one"], at_least=1.7)
    report.show("SRv6 transit", "packets/s", [scaling])


def _rate_on(programs: Replay, cpu: int) -> float:
    os.sched_setaffinity(0, {cpu})
    return 1e9 / programs.nanoseconds(200_000)
