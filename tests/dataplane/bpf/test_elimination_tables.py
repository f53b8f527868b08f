"""bpf/protection/elimination.h, copy by copy.

A script is arrivals: `a5` is the primary's copy of packet 5, and `b5` the secondary's. A capital
says that the copy is forwarded, and `+3000` that so many milliseconds pass.
"""

import random

import pytest

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.selectors import CAUSES, Windows
from tests.rig import machines
from tests.rig.machines import EPOCH, MS

LAST = 2**28 - 1
FAR = 50_000_000


class Group:
    def __init__(self, **selector):
        self.key, self.now = next(machines.keys) << 8, EPOCH
        for name, value in (("selector", selector), ("window", {})):
            machines.table(f"{name}s").set(layout.u64(self.key), layout.pack(name, **value))
        chunks = [layout.u64(self.key ^ n) for n in range(layout.constants.WINDOW_CHUNKS)]
        machines.table("window_chunks").fill(chunks, layout.pack("window_chunk"))
        self._members = [
            layout.pack("membership", selector=self.key, member=n, is_lossless=1, hold_time=5 * MS)
            for n in range(2)
        ]

    def forwards(self, member, number):
        return bool(
            machines.step("receive_numbered", self.now, self._members[member] + layout.u64(number))
        )

    def play(self, script):
        fates = []
        for word in script.lower().split():
            if word[0] == "+":
                self.now += int(word) * MS
            is_forwarded = word[0] != "+" and self.forwards("ab".index(word[0]), int(word[1:]))
            fates.append(word.upper() if is_forwarded else word)
        assert fates == script.split()
        return Windows(machines.table("windows")).members(self.key)[:2]


SCRIPTS = {
    "either may be first": "A1 b1 B2 a2 A3 b3",
    "each fills the other's gaps": "A1 A3 b1 B2 b3 B4 A5",
    "the first packet is lost on the fast path": "A2 A3 B1 b2 b3",
    "reordering": "A3 A1 A2 b2 b3 b1",
    "one path doubles a packet": "A1 a1 b1",
    "a wrap": f"A{LAST - 1} A1 A2 b{LAST - 1} B{LAST} b1 b2",
    "a sparse flow": "A1 +50 b1 +5000 B2 +50 a2",
    "both paths were cut": f"A1 b1 A{FAR} b{FAR} B{FAR + 1}",
    "a new headend, whose numbers are behind": f"A{FAR} A{FAR + 1} A7 b{FAR} b{FAR + 1} b7 B8 a8",
    "a new headend with the very same numbers": "A1 A2 b1 b2 +2001 A1 b1",
    "one stray number doubles nothing": f"A1 A2 A{FAR} A3 b1 b2 b3 B4",
    "a standby that comes back": "A1 b1 A100000 A200000 A300000 b300000 B300001",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_packet_passes_once(name):
    Group().play(SCRIPTS[name])


def test_a_copy_outside_the_window_is_dropped_and_counted():
    counts = Group().play("A1 A100000 A200000 b1 b2 b100000 B100001")
    assert counts == [(3, 0, 0), (1, 1, 2)]


def test_a_forced_member_is_the_only_one():
    Group(active=1, cause=CAUSES["forced"]).play("a1 B1 b1 a2 a3 B3")


def test_50_ms_of_skew_at_a_million_packets_a_second_across_a_wrap():
    """Every 37th packet stands for the rest, and each path loses a tenth."""
    rng, group, skew = random.Random(8655), Group(), 50_000
    sent = range(0, 400_000, 37)
    copies = [(n + way * skew, way, n) for n in sent for way in (0, 1) if rng.random() > 0.1]
    forwarded = []
    for microsecond, way, n in sorted(copies):
        group.now = EPOCH + 1000 * microsecond
        if group.forwards(way, (n - 200_000) % LAST + 1):
            forwarded.append(n)
    assert sorted(forwarded) == sorted({n for *_, n in copies})
