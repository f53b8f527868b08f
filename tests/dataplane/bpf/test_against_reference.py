"""Seeded packets go through the BPF programs and through an independent reference."""

import itertools
import random
import time
from collections import Counter
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet6 import IPv6

from psid_agent.model.limits import REASSEMBLY_SECONDS
from tests.rig import reference
from tests.rig.documents import policy, sid
from tests.rig.packets import (
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    OTHER_PSID,
    PSID,
    UPSTREAM,
    forwarded,
    srh,
    srv6,
    udp4,
    udp6,
)  # fmt: skip
from tests.rig.reference import Packet, Sid, bits

SIDS = (
    Sid(END, 128, "end"),
    Sid(DT46, 128, "end-dt46"),
    Sid("2001:db8:c:2::", 128, "end", ("psp", "usd")),
    Sid("2001:db8:c::", 48, "end", ("next-csid", "psp")),
    Sid("2001:db8:c:3::", 64, "end", ("next-csid", "usd")),
    Sid("2001:db8:c:4::", 64, "end", ("replace-csid", "psp", "usd")),
    Sid("2001:db8:c:5::", 64, "end-dt46", ("replace-csid",)),
    Sid("2001:db8:c:6::", 64, "end-dt46", ("next-csid",)),
)
CSIDS = ["c:4", "c:4", "c:5", "d:1", "0:0"]


def text(address_bits):
    return str(IPv6Address(int(address_bits, 2)))


def random_packet(rng):
    def entry():
        return rng.choice(
            [
                rng.choice([each.address for each in SIDS]),
                rng.choice([NEXT, FAR, PSID, OTHER_PSID]),
                ":".join(rng.choices(CSIDS, k=4)),
                f"2001:db8:c:{rng.choice('36cd')}:{rng.choice('cd')}:{rng.choice('036')}::",
                f"2001:db8:c:{rng.choice('45')}::{rng.randrange(4)}",
            ]
        )

    while not (destination := entry()).startswith("2001:db8:c"):
        pass
    entries = [entry() for _ in range(rng.randrange(4))] + rng.choice(
        [[PSID], [PSID], [FAR_PSID], []]
    )
    left = rng.choice([0, rng.randrange(len(entries) + 2)]) if entries else 0
    hop_limit = rng.choice([64, 64, 64, 2, 1])
    return Packet(
        bits(destination), hop_limit, tuple(map(bits, entries)) or None, left, rng.random() < 0.7
    )


def build(packet, number):
    outer = IPv6(src=UPSTREAM, dst=text(packet.destination), hlim=packet.hop_limit)
    if packet.entries:
        outer /= srh(map(text, packet.entries), packet.left, int(packet.flagged))
    return outer / udp6(port=number)


@pytest.mark.parametrize(
    ("processing", "intermediate"), [(False, True), (True, False), (True, True)]
)
def test_the_programs_do_what_the_reference_does(router, processing, intermediate):
    local = [
        sid(each.address, each.behavior, locator="main", flavor=list(each.flavors)) for each in SIDS
    ]
    router.configure(
        srv6={
            "local_sid": local,
            "p_flag_processing": processing,
            "intermediate_processing": intermediate,
        }
    )
    node = reference.Node(SIDS, frozenset({bits(PSID), bits(OTHER_PSID)}), processing, intermediate)
    rng, sent, outputs, drops, counted = random.Random(8986), [], [], Counter(), Counter()
    for number in range(1, 1500):
        packet = random_packet(rng)
        outcome, processed = node.receive(packet)
        if isinstance(outcome, Packet):
            if not text(outcome.destination).startswith(("2001:db8:d", "2001:db8:e")):
                continue  # where it goes from here is up to the routes
            outputs.append(bytes(build(outcome, number)))
        elif outcome == "decapsulated":
            outputs.append(forwarded(udp6(port=number)))
        else:
            drops[outcome] += 1
        if processed in node.psids:
            counted[text(processed)] += 1
        elif processed:
            drops["unknown-psid"] += 1
        sent.append(build(packet, number))

    router.west.send(*sent)

    assert [frame[14:] for frame in router.east.raw(len(outputs))] == outputs
    assert (router.drops(), router.counted()) == (drops, counted)
    assert len(drops) >= 5
    assert len(outputs) > 200


def test_damaged_packets_come_out_whole_or_not_at_all(router):
    """Every packet is for a SID or a policy, so each must be forwarded or have its reason."""
    router.edit(policy=policy("p", ["198.51.100.0/24"], [NEXT, FAR], FAR_PSID))
    rng, frames = random.Random(8754), []
    seeds = [srv6([END, FAR], FAR_PSID), srv6([DT46], PSID, inner=udp4()), srv6([END, DT46], PSID)]
    for seed in itertools.islice(itertools.cycle(map(router.west.frame, seeds)), 6000):
        frame = bytearray(seed)
        for _ in range(rng.randint(1, 3)):
            at = rng.choice([18, 19, 20, 21, *range(54, 62), rng.randrange(54, len(frame))])
            frame[at] = rng.choice([0, 1, 4, 41, 43, 44, 60, 255, rng.randrange(256)])
        if frame[20] != 0:  # a broken Hop-by-Hop header is left to Linux, which counts it
            frames.append(bytes(frame[: rng.choice([None, None, rng.randrange(54, len(frame))])]))

    router.west.send(*frames)

    out = router.east.raw(1) + [
        frame for frame in router.west.raw() if frame[20] != 58 and frame[23] != 1
    ]
    for frame in out:
        stated = (
            int.from_bytes(frame[18:20]) + 40
            if frame[14] >> 4 == 6
            else int.from_bytes(frame[16:18])
        )
        assert stated <= len(frame) - 14
    assert len(out) > 500
    time.sleep(REASSEMBLY_SECONDS + 0.1)  # a fragment is counted once the rest is overdue
    dropped = sum(count for reason, count in router.drops().items() if reason != "unknown-psid")
    assert len(frames) * 0.99 <= len(out) + dropped <= len(frames) * 1.01
