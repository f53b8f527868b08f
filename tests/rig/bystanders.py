"""Paths that a fault is not about, and that must not notice it."""

from contextlib import contextmanager

from tests.rig.documents import policy
from tests.rig.flow import Flow
from tests.rig.packets import DT46, END, FAR, FAR_PSID, NEXT, PSID, srv6, udp4, udp6

DEEP_PSID = "2001:db8:e:f002::"

POLICIES = [
    policy("steady", ["198.51.100.0/25"], [NEXT, FAR], FAR_PSID),
    policy("deep", ["198.51.100.128/25"], [FAR] * 12, DEEP_PSID),  # takes the slow path
]
PACKETS = [
    srv6([DT46], PSID, inner=udp6(port=4001)),
    srv6([END, FAR], FAR_PSID, inner=udp6(port=4002)),
    udp4(port=4003),
    udp4(port=4004, dst="198.51.100.200"),
]


def counts(router):
    sent = router.sent()
    return [router.counted().get(PSID, 0), sent[FAR_PSID].packets, sent[DEEP_PSID].packets]


@contextmanager
def unharmed(router, *more_packets, sender=Flow):
    """As egress, transit and headend, the router loses no packet and no count within the block."""
    router.edit(policy=POLICIES)
    before = counts(router)
    with sender(router, *PACKETS, *more_packets) as flow:
        yield flow
    assert not flow.lost(), f"of {flow.rounds} packets from each port, lost {flow.lost()}"
    gained = [now - then for now, then in zip(counts(router), before, strict=True)]
    assert set(gained) == {flow.rounds}, f"of {flow.rounds} packets on each path, counted {gained}"
