"""What 1+1 protection costs at each end, and the outage of a selector's switch."""

import statistics
import time
from functools import partial

from scapy.layers.inet6 import IPv6ExtHdrSegmentRoutingTLV

from benchmarks import load, report, roles
from benchmarks.replay import Replay, Variation
from benchmarks.report import Comparison
from psid_agent.errors import PsidError
from psid_agent.lab.network import Lab
from tests.rig.diamond import WAYS, Diamond, Srv6
from tests.rig.documents import path, policy, psids, segment_list
from tests.rig.packets import DT46, FAR, FAR_PSID, NEXT, srv6, udp4
from tests.rig.router import Router

_RATE = 10_000
_ROUNDS = 7
_FRAMES = 120  # so that a ring holds both copies of each
_SPARE = "2001:db8:99:1::"


def run() -> None:
    _rates()
    _outage()


def _rates() -> None:
    lists = {"north": ([NEXT, NEXT, FAR], FAR_PSID), "south": ([_SPARE, NEXT, FAR], f"{FAR_PSID}2")}
    paths = [path(way, segment_list(*each)) for way, each in lists.items()]
    protected = {"name": "p", "prefix": "198.51.101.0/24", "candidate_path": paths}
    members = roles.PSIDS[1:3]
    with Lab() as lab:
        router = Router(lab).start()
        router.node.ip(
            "neighbour add fe80::99 lladdr 02:00:00:00:03:99 dev to-east",
            f"route add {_SPARE}/48 via fe80::99 dev to-east",
        )
        router.configure(
            srv6={"psid": psids(*roles.PSIDS[:3])},
            policy=[
                policy("plain", ["198.51.100.0/24"], [NEXT, NEXT, FAR], f"{FAR_PSID}3"),
                protected | {"protected": True, "numbered": True},
            ],
            protection_group={
                "name": "g",
                "primary": members[0],
                "secondary": members[1],
                "mode": "lossless",
            },
        )
        plain, copied = (router.west.frame(udp4(dst=f"198.51.{n}.1")) for n in (100, 101))
        number = IPv6ExtHdrSegmentRoutingTLV(type=124, len=6, value=(1).to_bytes(6))
        arriving = partial(srv6, [NEXT, NEXT, DT46], at=2, inner=udp4())
        single = router.west.frame(arriving(roles.PSIDS[0]))
        copy = router.west.frame(arriving(members[0], tlv_objects=[number]))
        both_copies = Variation(roles.PSID_AT + 12, 2, 1), Variation(roles.PSID_AT + 20, 1 << 27, 2)
        programs = Replay(router.agent, router.node, "to-west", may_drop=True)

        def alone(frame: bytes, *variations: Variation) -> float:
            programs.prepare(frame, *variations)
            return 1e9 / programs.nanoseconds()

        router.west.socket.close()
        router.east.socket.close()
        circuit = load.Circuit(router.west.node, router.node, router.east.node)
        measures = {
            "plain headend": partial(circuit.rate, plain, frames=_FRAMES),
            "headend": partial(circuit.rate, copied, frames=_FRAMES),
            "plain egress": partial(alone, single),
            "egress": partial(alone, copy, *both_copies),
        }
        found = report.in_turns(2 * _ROUNDS, measures)
        counters = router.state("<protection-group/>")["protection-group"][0]["counters"]
        router.stop()
    if counters["forwarded"] != counters["discarded"]:
        raise PsidError(f"the egress has not taken one copy of two: {counters}")
    report.show(
        "Lossless 1+1 with two copies",
        "packets/s",
        [
            Comparison(what, found[end], "unprotected", found[f"plain {end}"], at_least=least)
            for what, end, least in (
                ("headend, between veths", "headend", 0.4),
                ("egress, copies in the program alone", "egress", 0.7),
            )
        ],
    )


def _outage() -> None:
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
