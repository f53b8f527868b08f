"""Packets a second through one core, beside Linux's own ways and beside the ceiling."""

import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import chart, load, report, roles
from benchmarks.report import Comparison
from benchmarks.roles import Traffic
from psid_agent.lab.network import Lab
from psid_agent.model.addresses import Address
from tests.rig.packets import END
from tests.rig.router import Router

_ROUNDS = 15
_CHART = Path(__file__).parents[1] / "docs/rates.svg"
_BARE, _LINUX, _LINUX_FLOWS = (
    "XDP that only redirects",
    "Linux's SRH and nftables",
    "Linux, likewise",
)
_TRANSIT, _FLOWS = "SRv6 transit", "SRv6 transit, 10,000 flows, 2 legs"
_PSIDS, _TSF, _SOCKET = "SRv6 transit, 100,000 PSIDs", "End.TSF", "a socket reflector in C"
_TWO_WAY = "two-way STAMP reflector"

_Measure = Callable[[], float]


def run() -> None:
    with ExitStack() as stack:
        baselines, ours = _baselines(stack), _ours(stack)
        found = report.in_turns(_ROUNDS, baselines | ours)

    def beside(what: str, baseline: str, at_least: float | None = None) -> Comparison:
        return Comparison(what, found[what], baseline, found[baseline], at_least=at_least)

    comparisons = [
        beside(_TRANSIT, _LINUX, 6),
        beside(_FLOWS, _LINUX_FLOWS, 5),
        beside(_PSIDS, _TRANSIT, 0.5),
        beside(_TSF, _SOCKET, 5),
        beside(_TWO_WAY, _SOCKET, 5),
        *(beside(role, _BARE) for role in ours if role not in (_FLOWS, _PSIDS, _TSF, _TWO_WAY)),
    ]
    report.show("Between two veths, with PSIDs counted", "packets/s", comparisons)
    millions = {name: statistics.median(rates) / 1e6 for name, rates in found.items()}
    chart.draw(
        _CHART,
        "Million packets a second through one core, between veths",
        {name: millions[name] for name in ours},
        {name: millions[name] for name in (_BARE, _LINUX)},
    )


def _ours(stack: ExitStack) -> dict[str, _Measure]:
    routers = plain, tenants, kernel = [Router(stack.enter_context(Lab())) for _ in range(3)]
    for router in routers:
        stack.callback(router.start().stop)
    kernel.backend = "kernel"
    roles.configure(plain, known_psids=len(roles.PSIDS))
    roles.configure(tenants, is_tenants_port=True)
    roles.configure(kernel)
    transit = {_TRANSIT: roles.TRANSIT, _FLOWS: roles.MANY_FLOWS, _PSIDS: roles.MANY_PSIDS}
    in_tc = {_TRANSIT: roles.TRANSIT} | {n: roles.ROLES[n] for n in ("SRv6 headend", "SRv6 egress")}
    return {
        **measures(plain, transit | roles.ROLES | {_TSF: roles.LOOPBACK, _TWO_WAY: roles.TWO_WAY}),
        **measures(tenants, {f"{name}, tenant": each for name, each in roles.HEADENDS.items()}),
        **measures(kernel, {f"{name}, kernel backend": each for name, each in in_tc.items()}),
    }


def _baselines(stack: ExitStack) -> dict[str, _Measure]:
    bare, one, many = (Router(stack.enter_context(Lab())) for _ in range(3))
    stack.callback(load.Redirector("redirect_only", bare.node, "to-west", "to-east").detach)
    _use_linux(one, 1)
    _use_linux(many, 1000)
    stack.enter_context(_socket_reflector(one))
    return {
        **measures(bare, {_BARE: roles.TRANSIT}),
        **measures(one, {_LINUX: roles.TRANSIT, _SOCKET: roles.TWO_WAY}),
        **measures(many, {_LINUX_FLOWS: roles.MANY_FLOWS}),
    }


def measures(router: Router, traffic: dict[str, Traffic]) -> dict[str, _Measure]:
    frames = {name: router.west.frame(each.packet) for name, each in traffic.items()}
    router.east.socket.close()
    router.west.socket.close()
    circuit = load.Circuit(router.west.node, router.node, router.east.node)
    return {n: partial(circuit.rate, frames[n], *each.variations) for n, each in traffic.items()}


def _use_linux(router: Router, psids: int) -> None:
    roles.add_legs(router)
    router.node.ip(f"address add {END}/128 dev lo")
    for scope in ("all", "to-west"):
        router.node.sysctl(f"ipv6/conf/{scope}/seg6_enabled", 1)
    field = f"@nh,{8 * (roles.PSID_AT - 14)},128"
    values = ", ".join(f"{int(Address.parse(each)):#x}" for each in roles.PSIDS[:psids])
    known = f"set known {{ typeof {field}; counter; elements = {{ {values} }} }}"
    match = f"{field} @known" if psids > 1 else f"{field} {values} counter"
    chain = f"chain psids {{ type filter hook prerouting priority 0; {match}; }}"
    router.node.run("nft", "-f", "-", text=f"table ip6 bench {{\n{known}\n{chain}\n}}\n")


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
