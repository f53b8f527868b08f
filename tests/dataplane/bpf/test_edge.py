"""The boundary of the SR domain."""

import pytest
from scapy.layers.inet6 import IPv6

from tests.rig.documents import policy, psids
from tests.rig.packets import (
    CLIENT6,
    DT46,
    END,
    FAR,
    FAR_PSID,
    NEXT,
    PSID,
    SOURCE,
    SRH,
    forwarded,
    srv6,
    udp4,
    udp6,
)  # fmt: skip

GLOBAL_PSID = "3fff::1"

INTRUDERS = {
    "a local SID": srv6([DT46], PSID),
    "anything under a locator": udp6(dst="2001:db8:c:77::"),
    "a global PSID": udp6(dst=GLOBAL_PSID),
    "a segment of a policy": udp6(dst=FAR),
    "the PSID of a policy": udp6(dst=FAR_PSID),
    "an SRH for another node of the block": srv6(["2001:db8:77:1::", FAR]),
    "a tunnel to another node of the block": IPv6(src=CLIENT6, dst="2001:db8:77:1::") / udp4(),
}


def face_out(router, side, **srv6_members):
    router.edit(
        dataplane={"interface": {"name": f"to-{side}", "role": "edge"}},
        srv6={"psid": psids(GLOBAL_PSID), **srv6_members},
        policy=policy("p", ["0.0.0.0/0", "2001:db8:2::/64"], [NEXT, FAR], FAR_PSID),
    )


@pytest.mark.parametrize("packet", INTRUDERS.values(), ids=INTRUDERS)
def test_what_comes_from_outside_for_a_sid_or_psid_is_dropped(router, packet):
    face_out(router, "west")
    assert router.swallows(packet)
    assert (router.drops(), router.counted()) == ({"edge-ingress": 1}, {})


def test_ordinary_traffic_from_outside_is_steered_or_routed(router):
    face_out(router, "west")
    assert SRH in router.forward(udp4())
    assert SRH in router.forward(udp6())
    assert router.forward(udp6(dst="2001:db8:77::1")).dst == "2001:db8:77::1"
    router.west.send(udp6(dst=SOURCE))  # the router's own address, under its locator
    assert router.drops() == {}


def test_a_stated_sid_block_is_closed_to_everything(router):
    face_out(router, "west", sid_block="2001:db8:70::/44")
    assert router.swallows(udp6(dst="2001:db8:77::1"))
    assert router.drops() == {"edge-ingress": 1}


@pytest.mark.parametrize(
    "packet",
    [udp4(), srv6([END, FAR], FAR_PSID), srv6(["2001:db8:77::", FAR], FAR_PSID)],
    ids=["from the headend", "from an endpoint", "forwarded by the kernel"],
)
def test_no_psid_leaves_through_an_edge(router, packet):
    face_out(router, "east", p_flag_processing=False)
    assert router.swallows(packet)
    assert router.drops() == {"edge-egress": 1}
    assert router.sent()[FAR_PSID].packets == 0


def test_a_decapsulated_packet_leaves_through_an_edge(router):
    face_out(router, "east")
    assert bytes(router.forward(srv6([DT46], PSID))) == forwarded(udp6())
