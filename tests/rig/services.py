"""The tenants, learned routes and lossless groups of each generation, and traffic that uses them."""

import struct
from collections import Counter
from contextlib import contextmanager
from ipaddress import IPv4Address

from scapy.layers.inet6 import IPv6ExtHdrSegmentRoutingTLV

from psid_agent.errors import PsidError
from tests.rig import bystanders, maps
from tests.rig.documents import path, policy, psids, segment_list
from tests.rig.flow import Flow
from tests.rig.packets import DT46, FAR, NEXT, SRH, srv6, udp4, udp6
from tests.rig.provider_edge import REMOTE_PREFIXES, TABLES, outbound

MEMBERS = "2001:db8:c:fa01::", "2001:db8:c:fa02::"
COPIES = "2001:db8:e:fa01::", "2001:db8:e:fa02::"
_TENANT, _REPLICATED, _ELIMINATED = 4020, 4021, 4022  # UDP source ports
_NUMBER_TLV = struct.pack("!BBH", 124, 6, 0)
_SERVICE_SID = "2001:db8:e:10::"


def members(old, new):
    """What an edit from one generation to another holds. Each part changes in every step."""
    policies = [
        policy(f"vpn{each}", [], [NEXT], f"2001:db8:e:fb0{each}::")
        | {"service_prefix": "2001:db8:e::/48" if each == new % 2 else None}
        for each in (0, 1)
    ]
    lists = [
        segment_list([f"2001:db8:d:{new:x}::{at}", FAR], psid, f"copy{at}")
        for at, psid in enumerate(COPIES, 1)
    ]
    replicating = {"name": "replicating", "prefix": "2001:db8:3::/64", "protected": True}
    policies.append(replicating | {"numbered": True, "candidate_path": path("main", *lists)})
    routes = [
        {"prefix": prefix, "policy": f"vpn{new % 2}", "service_sid": _SERVICE_SID}
        for prefix in (*REMOTE_PREFIXES, *(f"{each}/32" for each in _hosts(3, new)))
    ]
    red = {"name": "red", "table": TABLES["red"], "learn_routes": True, "route": routes}
    steady = _group("steady", MEMBERS) | {"hold_time": 500 + new}
    passing = [_group(f"passing{new}", _passing(new))]
    gone = [{"name": f"passing{old}", "operation": "delete"}] if old else []
    return {
        "dataplane": {"interface": {"name": "to-red", "tenant": "red"}},
        "policy": [each | {"operation": "replace"} for each in policies],
        "tenant": red | {"operation": "replace"},
        "protection_group": [steady, *gone, *passing],
        "psid": [
            *psids(*MEMBERS, *_passing(new)),
            *psids(*(_passing(old) if old else ()), operation="delete"),
        ],
    }


def _group(name, pair):
    return {"name": name, "primary": pair[0], "secondary": pair[1], "mode": "lossless"}


def _passing(number):
    return [f"2001:db8:9:{number:x}::{each}" for each in (1, 2)]


def _hosts(subnet, number):
    """Twenty addresses, half of which the next number has too."""
    return {IPv4Address(f"10.{subnet}.0.0") + (10 * number + at) % 60_000 for at in range(20)}


def announce(router, number):
    """Linux's routes in red's table, as a routing daemon would change them."""
    table = f"table {TABLES['red']} protocol 99"
    router.node.run("ip", "route", "flush", *table.split())
    seg6 = f"encap seg6 mode encap segs {_SERVICE_SID}"
    try:
        router.node.ip(*(f"route add {a} {seg6} dev to-east {table}" for a in _hosts(4, number)))
    except PsidError:  # A kernel without seg6 has plain routes, which the agent follows as well.
        router.node.ip(*(f"route add {a} dev to-east {table}" for a in _hosts(4, number)))


def has_routes(router, configured, announced):
    """Whether the dataplane has the host routes of these two generations, and of no other."""
    keys = (struct.unpack("IIQ4s12x", key) for key in maps.pinned(router, "tenant_routes").keys())  # noqa: SIM118
    found = {IPv4Address(address) for *_, family, address in keys if family == 4}
    ours = {each for each in found if each.packed[:2] in (b"\x0a\x03", b"\x0a\x04")}
    return ours == _hosts(3, configured) | _hosts(4, announced)


class _ServiceFlow(Flow):
    """Adds a tenant's packet, one to be copied, and two copies. Counts the numbers that arrive."""

    def __init__(self, router, *packets):
        super().__init__(router, *packets)
        self.numbers = Counter()
        self._red = router.wires["red"]
        self._from_red = self._red.frame(outbound(4, port=_TENANT))
        tlv = IPv6ExtHdrSegmentRoutingTLV(type=124, value=bytes(6))
        copies = (
            srv6([DT46], m, inner=udp4(port=_ELIMINATED, dst="203.0.113.200"), tlv_objects=[tlv])
            for m in MEMBERS
        )
        self._copies = [router.west.frame(each).split(_NUMBER_TLV + bytes(4)) for each in copies]
        self._frames.append(router.west.frame(udp6(port=_REPLICATED, dst="2001:db8:3::1")))
        self._expected += len(COPIES) + 2

    def _send_round(self):
        super()._send_round()
        self._red.send(self._from_red)
        tlv = _NUMBER_TLV + (self.rounds + 1).to_bytes(4)
        self._west.send(*(tlv.join(parts) for parts in self._copies))

    def _note(self, frame):
        before, tlv, after = frame.partition(_NUMBER_TLV)
        if tlv:
            self.numbers[after[:4]] += 1
            frame = before + tlv + bytes(4) + after[4:]
        super()._note(frame)


@contextmanager
def unharmed(router, *more_packets):
    """No packet of these services is lost or doubled within the block, and no number is reused."""
    with bystanders.unharmed(router, *more_packets, sender=_ServiceFlow) as flow:
        yield flow
    from_red = flow.arrivals(_TENANT)
    assert sum(count for _, count in from_red) == flow.rounds
    assert {packet[SRH].addresses[0] for packet, _ in from_red} == {_SERVICE_SID}
    assert sum(count for _, count in flow.arrivals(_ELIMINATED)) == flow.rounds
    odd = {number.hex(): count for number, count in flow.numbers.items() if count != len(COPIES)}
    assert (len(flow.numbers), odd) == (flow.rounds, {}), (len(flow.numbers), flow.rounds, odd)
    assert [router.sent()[each].packets for each in COPIES] == [flow.rounds] * len(COPIES)
    assert [router.counted()[each] for each in MEMBERS] == [flow.rounds] * len(MEMBERS)
