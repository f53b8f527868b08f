"""One router that plays every role, and the traffic for each."""

from typing import Any, NamedTuple

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet

from benchmarks.replay import Variation
from psid_agent.model.addresses import Address
from tests.rig.documents import policy, psids, sid
from tests.rig.packets import DT46, END, FAR, FAR_PSID, NEXT, SOURCE, srv6, stack, udp4, udp6
from tests.rig.router import EAST_HOP, Router

PSIDS = [str(Address.from_int(int(Address.parse("2001:db8:f::1")) + n)) for n in range(100_000)]
PSID_AT = 14 + 40 + 8 + 3 * 16
SENDER, PROBE = "2001:db8:9::1", UDP(sport=50000, dport=862) / bytes(44)

_TSF, _TENANT_SID, _TABLE = "2001:db8:c:75f::", "2001:db8:c:e010::", 10
_BEHIND_TWO_LEGS, _OTHER_HOP = "2001:db8:dd:1::", "fe80::33"
_LABELLED = "198.51.101.1"


class Traffic(NamedTuple):
    packet: Packet
    variations: tuple[Variation, ...] = ()


def _arriving(last: str, inner: Packet) -> Packet:
    return srv6([NEXT, NEXT, last], PSIDS[0], at=2, inner=inner)


TRANSIT = Traffic(srv6([END, NEXT, FAR], PSIDS[0]))
MANY_PSIDS = Traffic(TRANSIT.packet, (Variation(PSID_AT + 12, len(PSIDS)),))
MANY_FLOWS = Traffic(
    srv6([END, _BEHIND_TWO_LEGS, FAR], PSIDS[0]),
    (Variation(14, 10_000), Variation(PSID_AT + 12, 1000)),
)
LOOPBACK = Traffic(srv6([_TSF], inner=IPv6(src=SENDER, dst=SENDER) / PROBE))
TWO_WAY = Traffic(IPv6(src=SENDER, dst=SOURCE) / PROBE)
HEADENDS = {"SRv6 headend": Traffic(udp4()), "MPLS headend": Traffic(udp4(dst=_LABELLED))}
ROLES = {
    **HEADENDS,
    "SRv6 egress": Traffic(_arriving(DT46, udp4())),
    "MPLS egress": Traffic(stack(16003, 15001)),
    "SRv6 egress, tenant": Traffic(_arriving(_TENANT_SID, udp4())),
    "MPLS egress, tenant": Traffic(stack(16003, 15001, 16010)),
    "MPLS transit": Traffic(stack(16004, 16005, 20001)),
    "SRv6 headend, random destinations": Traffic(
        udp6(dst="2001:db8:3::"), (Variation(14 + 36, 1 << 24),)
    ),
    "SRv6 egress, random destinations": Traffic(
        _arriving(DT46, udp6()), (Variation(PSID_AT + 16 + 36, 1 << 24),)
    ),
}


def add_legs(router: Router) -> None:
    """Two equal-cost next hops, which both lead to the east."""
    legs = " ".join(f"nexthop via {hop} dev to-east" for hop in (EAST_HOP, _OTHER_HOP))
    router.node.ip(
        f"neighbour add {_OTHER_HOP} lladdr 02:00:00:00:03:33 dev to-east",
        f"route add {_BEHIND_TWO_LEGS}/48 {legs}",
    )


def configure(router: Router, known_psids: int = 1, is_tenants_port: bool = False) -> None:
    add_legs(router)
    router.node.ip(f"route add 0.0.0.0/0 via inet6 {EAST_HOP} dev to-east table {_TABLE}")
    steered = {"srv6": ["198.51.100.0/24", "2001:db8:3::/64"], "mpls": [f"{_LABELLED}/32"]}
    routes = [{"prefix": each, "policy": name} for name, own in steered.items() for each in own]
    swap: dict[str, Any] = {"next_hop": {"interface": "to-east", "address": EAST_HOP}}
    router.configure(
        interface=[
            {"name": "to-west", "tenant": "red" if is_tenants_port else None},
            {"name": "to-east"},
        ],
        tenant={"name": "red", "table": _TABLE, "route": routes if is_tenants_port else None},
        stamp={"reflector": {"allow": f"{SENDER}/128"}},
        srv6={
            "intermediate_processing": True,
            "local_sid": [
                sid(END, "end"),
                sid(DT46, "end-dt46"),
                sid(_TENANT_SID, "end-dt46", table=_TABLE),
                sid(_TSF, "end-tsf"),
            ],
            "psid": psids(*PSIDS[:known_psids]),
        },
        mpls={
            "intermediate_processing": True,
            "local_label": [
                {"label": 16003, "action": "pop"},
                {"label": 16010, "action": "pop", "table": _TABLE},
                {"label": 16004, "action": "swap", "out_label": 16004, **swap},
            ],
            "psid": [*psids(15001), *psids(20001, pool="srgb", learned=True)],
        }
        if router.backend == "xdp"
        else None,
        policy=[
            policy("srv6", steered["srv6"], [NEXT, NEXT, FAR], FAR_PSID),
            policy("mpls", steered["mpls"], [16004, 16005, 16006], 15900),
        ][: 2 if router.backend == "xdp" else 1],
    )
