"""Reads Linux's routing rules, as `ip rule` shows them."""

import socket
import struct

from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.netlink import Netlink, number, text, unpack
from psid_agent.dataplane.kernel.routes import RTMSG
from psid_agent.dataplane.kernel.snapshot import RoutingRule
from psid_agent.model.addresses import Address, Prefix

_DST, _SRC, _GOTO, _FWMARK, _TUN_ID, _FWMASK, _OIFNAME, _L3MDEV = 1, 2, 4, 10, 12, 16, 17, 19
_IP_PROTO, _SPORT_RANGE, _DPORT_RANGE, _DSCP, _FLOWLABEL, _FLOWLABEL_MASK = 22, 23, 24, 25, 26, 27
_DSCP_MASK = 30
_ACTION, _REFUSALS = 7, (6, 7, 8)  # blackhole, unreachable, prohibit
_INVERT = 0x2
_ALL_PORTS = struct.pack("HH", 0, 0xFFFF)


def read(kernel: Netlink) -> tuple[RoutingRule, ...]:
    """They matter to the programs only if one refuses packets or selects by flow label."""
    bodies = list(routes.all_rules(kernel))
    matter = any(b[_ACTION] in _REFUSALS or _FLOWLABEL in unpack(b, RTMSG.size) for b in bodies)
    return tuple(map(_parse, bodies)) if matter else ()


def _parse(body: bytes) -> RoutingRule:
    family, to_length, from_length, tos, *_, action, flags = RTMSG.unpack_from(body)
    found, anywhere = unpack(body, RTMSG.size), bytes(4 if family == socket.AF_INET else 16)
    if _DSCP in found:
        marks, mask = found[_DSCP][0] << 2, found.get(_DSCP_MASK, b"\x3f")[0] << 2
    else:
        marks, mask = tos, tos and (0x1C if family == socket.AF_INET else 0xFC)
    label, label_mask = (int.from_bytes(found.get(n, b"")) for n in (_FLOWLABEL, _FLOWLABEL_MASK))
    return RoutingRule(
        priority=number(found.get(routes.FRA_PRIORITY)),
        source=Prefix.around(Address(found.get(_SRC, anywhere)), from_length),
        destination=Prefix.around(Address(found.get(_DST, anywhere)), to_length),
        refuses=action in _REFUSALS,
        table=number(found.get(routes.FRA_TABLE)),
        is_for_vrfs=any(found.get(_L3MDEV, b"")),
        goto=number(found[_GOTO]) if _GOTO in found else None,
        incoming=text(found.get(routes.FRA_IIFNAME, b"")) or None,
        can_match=not (
            number(found.get(_FWMARK)) & number(found.get(_FWMASK))
            or any(found.get(routes.FRA_UID_RANGE, b"")[:4])
            or found.keys() & {_OIFNAME, _TUN_ID}
        ),
        is_inverted=bool(flags & _INVERT),
        flow=(marks << 20 | label, mask << 20 | label_mask),
        protocol=found.get(_IP_PROTO, b"\0")[0],
        source_ports=struct.unpack("HH", found.get(_SPORT_RANGE, _ALL_PORTS)),
        destination_ports=struct.unpack("HH", found.get(_DPORT_RANGE, _ALL_PORTS)),
    )
