"""Nanoseconds for each packet, in each role."""

from benchmarks import report
from benchmarks.replay import Replay
from benchmarks.report import Comparison
from psid_agent.lab.network import Lab
from tests.rig.documents import policy
from tests.rig.packets import DT46, END, FAR, FAR_PSID, NEXT, PSID, srv6, udp4, udp6
from tests.rig.router import Router

_ROUNDS = 7


def run() -> None:
    with Lab() as lab:
        router = Router(lab).start()
        router.configure(
            srv6={"intermediate_processing": True},
            policy=policy("p", ["198.51.100.0/24"], [NEXT, NEXT, FAR], FAR_PSID),
        )
        replay = Replay(router.agent, router.node, "to-west")
        packets = {
            "other": udp6(),
            "SRv6 headend": udp4(),
            "SRv6 transit": srv6([END, NEXT, FAR]),
            "SRv6 transit, PSID counted": srv6([END, NEXT, FAR], PSID),
            "SRv6 egress": srv6([NEXT, NEXT, DT46], at=2),
            "SRv6 egress, PSID counted": srv6([NEXT, NEXT, DT46], PSID, at=2),
        }
        times: dict[str, list[float]] = {role: [] for role in packets}
        for _ in range(_ROUNDS):  # in turns, so that a busy moment hits all alike
            for role, packet in packets.items():
                replay.prepare(router.west.frame(packet))
                times[role].append(replay.nanoseconds())
        router.stop()
    other = times.pop("other")
    report.show(
        "The XDP program alone, with its FIB lookup",
        "ns/packet",
        [Comparison(role, samples, "not ours, passed", other) for role, samples in times.items()],
    )
