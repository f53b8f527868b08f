"""A headend whose traffic moves when STAMP finds a cut, and how long that takes."""

import time

from benchmarks.cut import cut
from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.node import pin_dir
from tests.rig.diamond import Diamond, Srv6
from tests.rig.waiting import eventually

_INTERVAL_MS = 20
_CUTS = 11


def prepare(net: Diamond) -> None:
    net.reset(Srv6(), "xdp")
    profile = {"interval": _INTERVAL_MS, "timeout": 200, "down_after": 3}
    stamp = net.stamp("headend", profile, gate=True, hold_down=0)
    net.configure("headend", policy=net.policy("headend"), stamp=stamp)
    eventually(lambda: net.probed()["status"] == "up")


def milliseconds(net: Diamond) -> list[float]:
    """From each cut until the dataplane's own table names the other path."""
    policies = Map.pinned_at(pin_dir(net.agents["headend"].instance.name) / "maps/policies")
    usual, times = dict(policies.items()), []
    ((key, value),) = usual.items()
    for number in range(_CUTS):
        eventually(lambda: policies.get(key) == value)
        time.sleep(0.5 + _INTERVAL_MS / 1000 * number / _CUTS)  # at every phase of the interval
        with cut(net) as moment:
            while policies.get(key) == value and time.time() < moment + 10:
                time.sleep(0.001)
            times.append(1000 * (time.time() - moment))
    return times
