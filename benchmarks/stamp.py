"""How many sessions one sender keeps up, and how soon it finds a cut."""

import time
from datetime import datetime

from benchmarks import report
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

_SECONDS = 60
_CUTS = 9
_DOWN_AFTER = 3


def sessions(net: Diamond, count: int, interval: int, nodes: list[str]) -> dict[str, object]:
    """Sessions on paths through `nodes`, of which the last reflects."""
    names = [f"p{number}" for number in range(count)]
    profile = {"interval": interval, "timeout": 200, "down_after": _DOWN_AFTER}
    stamp = net.stamp("headend", profile, reflector=net.plane.reflector(nodes[-1]))
    stamp["session"] = [stamp["session"] | {"name": name, "policy": name} for name in names]
    segments = [address(node, "1::") for node in nodes]
    return {"policy": [policy(name, [], segments) for name in names], "stamp": stamp}


def run() -> None:
    with Lab() as lab, Diamond(lab, cables=False) as net:
        net.reset(Srv6(), "xdp")
        comparisons = [_detection(net, interval) for interval in (1, 10, 100)]
        rows = [_endurance(net, *each) for each in ((1_000, 10), (10_000, 100))]
    report.show(f"The slowest of {_CUTS} cuts is found after", "ms", comparisons)
    headings = "Sessions", "Interval", "Probes/s", "Of those due", "Lost", "False downs", "Target"
    terminal.show(headings, rows, f"STAMP for {_SECONDS} s")


def _detection(net: Diamond, interval: int) -> Comparison:
    delays = []
    with notifications(net.agents["headend"], "stamp-event") as take:
        net.configure("headend", **sessions(net, 1, interval, ["north", "egress"]))
        for number in range(_CUTS):
            while take()["event"] != "up":
                pass
            time.sleep(0.1 + interval / 1000 * number / _CUTS)  # at every phase of the interval
            with cut(net.lab["north"], net.lab["egress"]) as moment:
                delays.append(1000 * (datetime.fromisoformat(take()["time"]).timestamp() - moment))
    allowed = [_DOWN_AFTER * interval + 10.0]
    return Comparison(f"every {interval} ms", [max(delays)], "N intervals + 10", allowed, at_most=1)


def _endurance(net: Diamond, count: int, interval: int) -> terminal.Row:
    agent = net.agents["headend"]
    statistics = Map.pinned_at(pin_dir(agent.instance.name) / "maps/probe_statistics")

    def totals() -> tuple[float, int, int]:
        each = [layout.unpack("probe_statistics", value) for _, value in statistics.items()]
        return time.monotonic(), sum(e.sent for e in each), sum(e.lost for e in each)

    with agent.connect() as session:
        only_down = f'<stamp-event xmlns="{NAMESPACE}"><event>down</event></stamp-event>'
        session.create_subscription([only_down])
        # To a neighbour, since on veths the sender's CPU does the work of every node on the way.
        net.configure("headend", **sessions(net, count, interval, ["north"]))
        before = totals()
        time.sleep(_SECONDS)
        seconds, sent, lost = (b - a for a, b in zip(before, totals(), strict=True))
        downs = sum(1 for _ in iter(lambda: session.take_notification(timeout=1), None))
    net.configure("headend")
    share = sent / seconds / (count * 1000 / interval)
    verdict = "MISSED" if downs else "met" if share >= 0.95 else "no false down, but too slow"
    return count, f"{interval} ms", round(sent / seconds), f"{share:.1%}", int(lost), downs, verdict
