"""Packets a second through one core, beside Linux's own ways and beside the ceiling."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from benchmarks import load, replay, report
from benchmarks.report import Comparison
from psid_agent.lab.network import Lab
from psid_agent.model.addresses import Address
from tests.rig.documents import psids, sid
from tests.rig.packets import END, FAR, NEXT, SOURCE, srv6
from tests.rig.router import Router

_ROUNDS = 21
_MANY = 100_000
_TSF, _SENDER = "2001:db8:c:75f::", "2001:db8:9::1"
_PSIDS = [
    str(Address.from_int(int(Address.parse("2001:db8:f::")) + n)) for n in range(1, _MANY + 1)
]
_PSID_AT = 14 + 40 + 8 + 3 * 16


def run() -> None:
    with ExitStack() as stack:
        routers = [Router(stack.enter_context(Lab())) for _ in range(5)]
        ours, off, linux, bare, routing = routers
        for router in (ours, off):
            stack.callback(router.start().stop)
        own = [sid(END, "end"), sid(_TSF, "end-tsf")]
        ours.configure(
            srv6={"intermediate_processing": True, "local_sid": own, "psid": psids(*_PSIDS)}
        )
        off.configure(srv6={"p_flag_processing": False})
        _use_linux(linux)
        stack.enter_context(_socket_reflector(linux))
        for router, program in (bare, "redirect_only"), (routing, "route_only"):
            stack.callback(load.Redirector(program, router.node, "to-west", "to-east").detach)
        for router in routers:
            router.east.socket.close()
            router.west.socket.close()
        loads = {r: load.Circuit(r.west.node, r.node, r.east.node) for r in routers if r is not off}

        frame = ours.west.frame(srv6([END, NEXT, FAR], _PSIDS[0]))
        probe = UDP(sport=50000, dport=862) / bytes(44)
        looped = ours.west.frame(srv6([_TSF], inner=IPv6(src=_SENDER, dst=_SENDER) / probe))
        plain = ours.west.frame(IPv6(src=_SENDER, dst=SOURCE) / probe)
        programs = replay.Replay(ours.agent, ours.node, "to-west")
        unprocessed = replay.Replay(off.agent, off.node, "to-west")
        found = _in_turns(
            ours=partial(loads[ours].rate, frame),
            linux=partial(loads[linux].rate, frame),
            ceiling=partial(loads[bare].rate, frame),
            routed=partial(loads[routing].rate, ours.west.frame(srv6([END, NEXT, FAR], at=1))),
            tsf=partial(loads[ours].rate, looped),
            socket=partial(loads[linux].rate, plain),
            off=partial(_alone, unprocessed, frame),
            one=partial(_alone, programs, frame),
            many=partial(_alone, programs, frame, psids=_MANY),
            two=partial(_alone, programs, frame, cores=2),
        )
    counting, nft = "forwarding, PSID counted", "Linux's SRH and nftables"
    comparisons = [
        Comparison(counting, found["ours"], nft, found["linux"], at_least=3),
        Comparison(counting, found["ours"], "XDP that only redirects", found["ceiling"]),
        Comparison(counting, found["ours"], "XDP that only routes", found["routed"]),
        Comparison("End.TSF", found["tsf"], "a socket reflector in C", found["socket"], at_least=5),
    ]
    report.show("Between two veths", "packets/s", comparisons)
    comparisons = [
        Comparison(counting, found["one"], "PSID processing off", found["off"], at_least=0.85),
        Comparison("100,000 active PSIDs", found["many"], "one", found["one"], at_least=0.5),
        Comparison("two cores", found["two"], "one", found["one"], at_least=1.7),
    ]
    report.show("The program alone, where no generator can be the limit", "packets/s", comparisons)


def _in_turns(**measures: Callable[[], float]) -> dict[str, list[float]]:
    """So that a busy moment hits all alike."""
    rounds = [[measure() for measure in measures.values()] for _ in range(_ROUNDS)]
    return dict(zip(measures, map(list, zip(*rounds, strict=True)), strict=True))


def _alone(programs: replay.Replay, frame: bytes, cores: int = 1, psids: int = 1) -> float:
    programs.prepare(frame, _PSID_AT + 12, psids)

    def on(cpu: int) -> float:
        os.sched_setaffinity(0, {cpu})
        return 1e9 / programs.nanoseconds(100_000)

    with ThreadPoolExecutor(cores) as pool:
        return sum(pool.map(on, range(cores)))


def _use_linux(router: Router) -> None:
    router.node.ip(f"address add {END}/128 dev lo")
    for scope in ("all", "to-west"):
        router.node.sysctl(f"ipv6/conf/{scope}/seg6_enabled", 1)
    match = f"@nh,{8 * (_PSID_AT - 14)},128 {int(Address.parse(_PSIDS[0])):#x}"
    chain = f"chain psids {{ type filter hook prerouting priority 0; {match} counter; }}"
    router.node.run("nft", "-f", "-", text=f"table ip6 bench {{\n{chain}\n}}\n")


@contextmanager
def _socket_reflector(router: Router) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as directory, router.node.inside():
        source, program = Path(__file__).with_name("reflector.c"), f"{directory}/reflector"
        subprocess.run(["cc", "-O2", source, "-o", program], check=True)
        process = subprocess.Popen([program])
    load.run_on_core(process.pid)
    with process:
        try:
            yield
        finally:
            process.kill()
