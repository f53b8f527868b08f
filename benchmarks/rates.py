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
from psid_agent.dataplane import layout
from psid_agent.lab.network import Lab
from psid_agent.model.addresses import Address
from tests.rig.documents import psids, sid
from tests.rig.packets import END, FAR, NEXT, SOURCE, srv6
from tests.rig.router import Router

_ROUNDS = 7
_MANY = 100_000
_TSF, _SENDER = "2001:db8:c:75f::", "2001:db8:9::1"
_PSIDS = [
    str(Address.from_int(int(Address.parse("2001:db8:f::")) + n)) for n in range(1, _MANY + 1)
]
_PSID_AT = 14 + 40 + 8 + 3 * 16


def run() -> None:
    with ExitStack() as stack:
        routers = [Router(stack.enter_context(Lab())) for _ in range(4)]
        ours, off, linux, bare = routers
        for router in (ours, off):
            stack.callback(router.start().stop)
        own = [sid(END, "end"), sid(_TSF, "end-tsf")]
        ours.configure(
            srv6={"intermediate_processing": True, "local_sid": own, "psid": psids(*_PSIDS)}
        )
        off.configure(srv6={"p_flag_processing": False})
        _use_linux(linux)
        stack.enter_context(_socket_reflector(linux))
        ceiling = replay.load("replay.c")
        ceiling.maps["way_out"].set(layout.u32(0), layout.u32(load.ifindex(bare.node, "to-east")))
        link = load.attach(ceiling.programs["redirect_only"], bare.node, "to-west")
        stack.callback(link.detach)
        for router in routers:
            router.east.socket.close()
        loads = {each: load.Load(each.west.node, each.node, each.east.node) for each in routers}

        frame = ours.west.frame(srv6([END, NEXT, FAR], _PSIDS[0]))
        probe = UDP(sport=50000, dport=862) / bytes(44)
        looped = ours.west.frame(srv6([_TSF], inner=IPv6(src=_SENDER, dst=_SENDER) / probe))
        plain = ours.west.frame(IPv6(src=_SENDER, dst=SOURCE) / probe)
        programs = replay.Replay(ours.agent, ours.node, "to-west")
        programs.prepare(frame)
        found = _in_turns(
            ours=partial(loads[ours].rate, frame),
            many=partial(loads[ours].rate, frame, _PSID_AT + 12, _MANY),
            off=partial(loads[off].rate, frame),
            linux=partial(loads[linux].rate, frame),
            ceiling=partial(loads[bare].rate, frame),
            tsf=partial(loads[ours].rate, looped),
            socket=partial(loads[linux].rate, plain),
            one=partial(_on_cores, programs, 1),
            two=partial(_on_cores, programs, 2),
        )
    counting, nft = "forwarding, PSID counted", "Linux's SRH and nftables"
    comparisons = [
        Comparison(counting, found["ours"], nft, found["linux"], at_least=3),
        Comparison(counting, found["ours"], "PSID processing off", found["off"], at_least=0.85),
        Comparison(counting, found["ours"], "XDP that only redirects", found["ceiling"]),
        Comparison(counting, found["ours"], "what the generator offers", loads[ours].offered),
        Comparison("100,000 active PSIDs", found["many"], "one", found["ours"], at_least=0.5),
        Comparison("End.TSF", found["tsf"], "a socket reflector in C", found["socket"], at_least=5),
        Comparison("the program on two cores", found["two"], "one", found["one"], at_least=1.7),
    ]
    report.show("Rates", "packets/s", comparisons)


def _in_turns(**measures: Callable[[], float]) -> dict[str, list[float]]:
    """So that a busy moment hits all alike."""
    rounds = [[measure() for measure in measures.values()] for _ in range(_ROUNDS)]
    return dict(zip(measures, map(list, zip(*rounds, strict=True)), strict=True))


def _on_cores(programs: replay.Replay, cores: int) -> float:
    def on(cpu: int) -> float:
        os.sched_setaffinity(0, {cpu})
        return 1e9 / programs.run("replay", 1_000_000)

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
    with tempfile.TemporaryDirectory() as directory:
        program = Path(directory, "reflector")
        subprocess.run(
            ["cc", "-O2", Path(__file__).with_name("reflector.c"), "-o", program], check=True
        )
        with router.node.inside():
            process = subprocess.Popen([program])
    os.sched_setaffinity(process.pid, {load.ROUTER_CPU})
    with process:
        try:
            yield
        finally:
            process.kill()
