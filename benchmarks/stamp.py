"""How many sessions one sender keeps up, and how soon it finds a cut."""

import time
from datetime import datetime

from benchmarks import load, report
from benchmarks.cut import cut
from benchmarks.report import Comparison
from psid_agent.client import terminal
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.node import pin_dir
from psid_agent.lab.network import Lab
from psid_agent.model import NAMESPACE
from tests.rig.diamond import Diamond, Srv6, address
from tests.rig.documents import policy
from tests.rig.operations import notifications
from tests.rig.processes import ticker_of
from tests.rig.waiting import eventually

_SECONDS = 60
_START_SECONDS = 5  # for each session to be notified as up
_CUTS = 9
_DOWN_AFTER = 3
_LOADS = (1_000, 10, "loopback"), (10_000, 100, "loopback"), (1_000, 10, "two-way")
_LEAST_SENT, _MOST_BUSY = 0.999, 0.6


def sessions(
    net: Diamond, count: int, interval: int, nodes: list[str], mode: str = "loopback"
) -> dict[str, object]:
    """Sessions on paths through `nodes`, of which the last reflects."""
    names = [f"p{number}" for number in range(count)]
    profile = {"interval": interval, "timeout": 200, "down_after": _DOWN_AFTER}
    stamp = net.stamp("headend", profile, reflector=net.plane.reflector(nodes[-1]))
    if mode == "two-way":
        far = {
            "reflector": address(nodes[-1], "e000::"),
            "reflector_address": address(nodes[-1], ":1"),
        }
        stamp["session"] |= {"mode": mode, **far}
        net.configure(nodes[-1], stamp={"reflector": {"allow": "::/0"}})
    stamp["session"] = [stamp["session"] | {"name": name, "policy": name} for name in names]
    segments = [address(node, "1::") for node in nodes]
    return {"policy": [policy(name, [], segments) for name in names], "stamp": stamp}


def run() -> None:
    with Lab() as lab, Diamond(lab, cables=False) as net:
        net.reset(Srv6(), "xdp")
        comparisons = [_detection(net, interval) for interval in (1, 10, 100)]
        rows = [_endurance(net, *each) for each in _LOADS]
    report.show(f"The slowest of {_CUTS} cuts is found after", "ms", comparisons)
    headings = (
        *("Mode", "Sessions", "Interval", "Probes/s", "Of those due", "Of a core"),
        *("Lost", "False downs", "Target"),
    )
    terminal.show(headings, rows, f"STAMP for {_SECONDS} s")


def _detection(net: Diamond, interval: int) -> Comparison:
    delays = []
    with notifications(net.agents["headend"], "stamp-event") as take:
        net.configure("headend", **sessions(net, 1, interval, ["north", "egress"]))
        for number in range(_CUTS):
            while take()["event"] != "up":
                pass
            time.sleep(0.1 + interval / 1000 * number / _CUTS)  # at every phase of the interval
            with cut(net) as moment:
                delays.append(1000 * (datetime.fromisoformat(take()["time"]).timestamp() - moment))
    allowed = [_DOWN_AFTER * interval + 10.0]
    return Comparison(f"every {interval} ms", [max(delays)], "N intervals + 10", allowed, at_most=1)


def _endurance(net: Diamond, count: int, interval: int, mode: str) -> terminal.Row:
    agent = net.agents["headend"]
    statistics = Map.pinned_at(pin_dir(agent.instance.name) / "maps/probe_statistics")

    def totals() -> tuple[float, float, int, int]:
        """Reading takes a while, and the mean of the times at which the entries were read counts."""
        start, values = time.monotonic(), [value for _, value in statistics.items()]
        moment, busy = (start + time.monotonic()) / 2, load.cpu_seconds(*ticker_of(agent))
        each = [layout.unpack("probe_statistics", value) for value in values]
        return moment, busy, sum(e.sent for e in each), sum(e.lost for e in each)

    with agent.connect() as session:
        only_down = f'<stamp-event xmlns="{NAMESPACE}"><event>down</event></stamp-event>'
        session.create_subscription([only_down])
        # To a neighbour, since on veths the sender's CPU does the work of every node on the way.
        net.configure("headend", **sessions(net, count, interval, ["north"], mode))
        eventually(lambda: totals()[2], 60)
        time.sleep(_START_SECONDS)
        before = totals()
        time.sleep(_SECONDS)
        seconds, busy, sent, lost = (b - a for a, b in zip(before, totals(), strict=True))
        downs = sum(1 for _ in iter(lambda: session.take_notification(timeout=1), None))
    net.configure("headend")
    share, busy = sent / seconds / (count * 1000 / interval), busy / seconds
    is_met = not downs and share >= _LEAST_SENT and busy <= _MOST_BUSY
    return (
        *(mode, count, f"{interval} ms", round(sent / seconds), f"{share:.2%}", f"{busy:.0%}"),
        *(int(lost), downs, "met" if is_met else "MISSED"),
    )
