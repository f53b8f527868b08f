"""What is cached must act as if it were not, but for the 20 ms that a change may take."""

import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager

import pytest
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from scapy.layers.l2 import Dot1Q, Ether

from tests.rig.documents import policy, psids, sid
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    OTHER_PSID,
    PSID,
    srv6,
    stack,
    udp4,
    udp6,
)
from tests.rig.router import EAST_HOP

PROMISED = 0.02  # seconds
EAST = {"interface": "to-east", "address": EAST_HOP}
END_X, END_PSP, INTO_TABLE = "2001:db8:c:2::", "2001:db8:c:3::", "2001:db8:c:e010::"
TO_THE_WEST = "via fe80::1 dev to-west"
BOTH_LEGS = f"nexthop {TO_THE_WEST} nexthop via {EAST_HOP} dev to-east"
TRANSIT = srv6([END, NEXT, FAR], PSID)


def configure(router):
    router.configure(
        srv6={
            "intermediate_processing": True,
            "local_sid": [
                sid(END, "end"),
                sid(END_X, "end-x", next_hop=EAST),
                sid(END_PSP, "end", flavor="psp"),
                sid(DT46, "end-dt46"),
                sid(INTO_TABLE, "end-dt46", table=254),
            ],
        },
        policy=policy("steered", ["198.51.101.0/24", "2001:db8:3::/64"], [NEXT, FAR], FAR_PSID),
    )


def flow(label, packet=TRANSIT):
    copy = packet.copy()
    copy.fl = label
    return copy


def arrivals(router, frames):
    """What comes out to the west and to the east."""
    router.west.send(*frames)
    out = [], []
    deadline = time.monotonic() + 3
    while sum(map(len, out)) < len(frames) and time.monotonic() < deadline:
        for arrived, wire in zip(out, (router.west, router.east), strict=True):
            arrived += wire.raw()
    return out


@contextmanager
def frozen(router):
    """The agent can do nothing meanwhile, as if it were dead."""
    router.agent.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        router.agent.process.send_signal(signal.SIGCONT)
        router.node.run("sh", "-c", f"ip -6 route flush {NEXT}/128")
        router.restore_network()
        time.sleep(PROMISED)


def after_change(router, packet, command):
    """Keep the caches warm while `command` runs, and send `packet` again 20 ms after it."""
    frame = router.west.frame(packet)
    with router.node.inside():
        change = subprocess.Popen(["ip", *command.split()])
    while change.poll() is None:
        router.west.send(frame)
        time.sleep(0.001)
    assert change.returncode == 0
    deadline = time.monotonic() + PROMISED
    while time.monotonic() < deadline:
        router.west.send(frame)
        time.sleep(0.001)
    router.west.send(frame[:-1] + b"!")


def marked_on(wire):
    return [frame for frame in wire.raw() if frame.endswith(b"!")]


ROLES = {
    "transit": TRANSIT,
    "headend": udp6(dst="2001:db8:3::1"),
    "egress": srv6([DT46], PSID, inner=udp6(dst=NEXT)),
}


@pytest.mark.parametrize("role", ROLES)
def test_a_changed_route_acts_without_the_agent(router, role):
    configure(router)
    with frozen(router):
        after_change(router, ROLES[role], f"route add {NEXT}/128 {TO_THE_WEST}")

        assert (len(marked_on(router.west)), marked_on(router.east)) == (1, [])


@pytest.mark.parametrize("role", ROLES)
def test_a_neighbour_that_moves_is_followed_without_the_agent(router, role):
    configure(router)
    with frozen(router):
        move = f"neighbour replace {EAST_HOP} lladdr 02:00:00:00:99:99 dev to-east"
        after_change(router, ROLES[role], move)
        assert marked_on(router.east) == []  # a wire takes only what is addressed to it

        router.restore_network()
        time.sleep(PROMISED)
        router.east.raw()
        assert router.forward(ROLES[role])


def test_a_smaller_mtu_acts_without_the_agent(router):
    configure(router)
    large = srv6([END, NEXT, FAR], PSID, inner=udp6(1300))
    with frozen(router):
        after_change(
            router, large, f"route add {NEXT}/128 via {EAST_HOP} dev to-east mtu lock 1400"
        )

        assert marked_on(router.east) == []
        assert {each[ICMPv6PacketTooBig].mtu for each in router.west.receive(1)} == {1400}


def test_a_cached_next_hop_does_not_take_a_packet_too_big_for_it(router):
    configure(router)
    large = srv6([END, NEXT, FAR], PSID, inner=udp6(1300))
    with frozen(router):
        router.node.ip(f"route add {NEXT}/128 via {EAST_HOP} dev to-east mtu lock 1400")
        time.sleep(PROMISED)
        errors, forwarded = arrivals(router, [router.west.frame(p) for p in (TRANSIT, large) * 3])

    assert (len(errors), {len(frame) for frame in forwarded}) == (3, {14 + len(TRANSIT)})


def labels_of(frames):
    return {IPv6(frame[14:]).fl for frame in frames}


def test_flows_spread_over_legs_keep_theirs_and_leave_one_that_dies(router):
    configure(router)
    frames = [router.west.frame(flow(label)) for label in range(1, 601)]
    with frozen(router):
        router.node.ip(f"route add {NEXT}/128 {BOTH_LEGS}")
        time.sleep(PROMISED)
        west, east = map(labels_of, arrivals(router, frames))
        assert min(len(west), len(east)) > 180  # five standard deviations below the half
        again = random.Random(1).choices(frames, k=2000)
        west_again, east_again = map(labels_of, arrivals(router, again))
        assert (west_again <= west, east_again <= east) == (True, True)

        router.node.ip(f"route del {NEXT}/128 {TO_THE_WEST}")
        time.sleep(PROMISED)
        assert [len(out) for out in arrivals(router, frames)] == [0, 600]


def test_more_keys_than_slots_each_get_their_own_answer(router):
    """The destinations of one half are routed west, so a wrong hit sends a packet astray."""
    configure(router)
    template, at = router.west.frame(srv6([END, NEXT, FAR], PSID)), 14 + 40 + 8 + 16
    halves = "2001:db8:a::", "2001:db8:d::"
    entries = [bytes(IPv6(dst=f"{half}{n:x}"))[24:] for n in range(1, 3001) for half in halves]
    frames = [template[:at] + entry + template[at + 16 :] for entry in entries]

    for _ in range(2):
        west, east = arrivals(router, frames)
        assert [frame[38:54] for frame in west] == entries[::2]
        assert [frame[38:54] for frame in east] == entries[1::2]
    assert router.counted() == {PSID: 2 * len(frames)}


def test_a_commit_acts_on_the_very_next_packet(router):
    configure(router)
    for is_counting in (False, True, False):
        router.west.send(*[TRANSIT] * 5)
        router.edit(srv6={"intermediate_processing": is_counting})
        before = router.counted().get(PSID, 0)
        router.west.send(TRANSIT)
        assert router.counted().get(PSID, 0) - before == is_counting


def generated(rng):
    inner = rng.choice([udp4, udp6])(rng.choice([0, 32, 1200]), rng.randrange(3))
    inner.setfieldval("ttl" if inner.version == 4 else "hlim", rng.choice([1, 2, 64, 64, 64]))
    if rng.random() < 0.2:
        inner.dst = "198.51.101.1" if inner.version == 4 else "2001:db8:3::1"
        return inner
    first = rng.choice([END, END, END_X, END_PSP, DT46, INTO_TABLE])
    rest = rng.choice([[], [NEXT], [NEXT, FAR], [DT46], [OTHER_PSID], [END, FAR]])
    psid = rng.choice([None, PSID, PSID, FAR_PSID])
    packet = srv6([first, *rest], psid, inner=inner, hlim=rng.choice([1, 2, 64, 64, 64]))
    packet.tc = rng.choice([0, 0, 1, 3, 0xB8])
    return packet


def outcome(router, frames):
    router.call("clear-counters")
    router.west.send(*frames)
    out = Counter(router.east.raw(1))
    router.west.raw()
    return out, router.counted(), router.sent(), router.drops()


def assert_same_with_a_tag(router, packets):
    """A priority tag means nothing, but keeps a frame off the fast path."""
    header = Ether(router.west.frame(udp4())[:14])
    del header.type
    plain = [frame for each in packets for frame in [bytes(header / each)] * 3]
    tag = bytes(Ether() / Dot1Q(vlan=0))[12:16]

    fast = outcome(router, plain)

    assert fast == outcome(router, [frame[:12] + tag + frame[12:] for frame in plain])
    assert fast[0].total() > len(plain) / 5


def test_the_fast_path_does_what_the_steps_do(router):
    configure(router)
    rng = random.Random(15)
    assert_same_with_a_tag(router, [generated(rng) for _ in range(300)])


def test_the_fast_path_does_with_labels_what_the_steps_do(xdp_router):
    local = [
        {"label": 16003, "action": "pop"},
        {"label": 16010, "action": "pop", "table": 254},
        {"label": 16004, "action": "swap", "out_label": 16005, "next_hop": EAST},
    ]
    known = [*psids(15001, 15002), *psids(20001, pool="srgb", learned=True)]
    xdp_router.configure(
        mpls={"intermediate_processing": True, "local_label": local, "psid": known}
    )
    rng, labels = random.Random(15), [16003, 16003, 16010, 16004, 15001, 15001, 15002, 20001, 99, 0]
    stacks = [
        [(rng.choice(labels), rng.choice([0, 1, *[64] * 8])) for _ in range(rng.randint(1, 4))]
        for _ in range(300)
    ]
    inner = [udp4(), udp6(), udp4(ttl=1), udp4(chksum=1), udp6(plen=500)]
    assert_same_with_a_tag(xdp_router, [stack(*each, inner=rng.choice(inner)) for each in stacks])
