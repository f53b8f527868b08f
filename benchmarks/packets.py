"""Nanoseconds for each packet, in each role."""

from benchmarks import report
from benchmarks.replay import Replay
from benchmarks.report import Comparison
from psid_agent.lab.network import Lab
from tests.rig.documents import policy, psids
from tests.rig.packets import DT46, END, FAR, FAR_PSID, NEXT, PSID, srv6, stack, udp4, udp6
from tests.rig.router import Router

_ROUNDS = 25
_EAST = {"interface": "to-east", "address": "fe80::3"}


def run() -> None:
    with Lab() as lab:
        router = Router(lab).start()
        router.configure(
            srv6={"intermediate_processing": True},
            mpls={
                "intermediate_processing": True,
                "local_label": [
                    {"label": 16003, "action": "pop"},
                    {"label": 16004, "action": "swap", "out_label": 16004, "next_hop": _EAST},
                ],
                "psid": [*psids(15001), *psids(20001, pool="srgb", learned=True)],
            },
            policy=[
                policy("srv6", ["198.51.100.0/24"], [NEXT, NEXT, FAR], FAR_PSID),
                policy("mpls", ["198.51.101.0/24"], [16004, 16005, 16006], 15900),
            ],
        )
        replay = Replay(router.agent, router.node, "to-west")
        packets = {
            "other": udp6(),
            "SRv6 headend": udp4(),
            "SRv6 transit": srv6([END, NEXT, FAR]),
            "SRv6 transit, PSID counted": srv6([END, NEXT, FAR], PSID),
            "SRv6 egress": srv6([NEXT, NEXT, DT46], at=2),
            "SRv6 egress, PSID counted": srv6([NEXT, NEXT, DT46], PSID, at=2),
            "MPLS headend": udp4(dst="198.51.101.1"),
            "MPLS transit, PSID counted": stack(16004, 16005, 20001, inner=udp6()),
            "MPLS egress, PSID counted": stack(16003, 15001, inner=udp6()),
        }
        times: dict[str, list[float]] = {role: [] for role in packets}
        for _ in range(_ROUNDS):  # in turns, so that a busy moment hits all alike
            for role, packet in packets.items():
                replay.prepare(router.west.frame(packet))
                times[role].append(replay.nanoseconds())
        router.stop()
    report.show("The XDP program alone, with its FIB lookup", "ns/packet", _comparisons(times))


def _comparisons(times: dict[str, list[float]]) -> list[Comparison]:
    return [
        Comparison(
            role, samples, "the same in SRv6", times[role.replace("MPLS", "SRv6")], at_most=1
        )
        if role.startswith("MPLS")
        else Comparison(role, samples, "not ours, passed", times["other"])
        for role, samples in times.items()
        if role != "other"
    ]
