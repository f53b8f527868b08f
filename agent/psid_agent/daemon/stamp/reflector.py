"""The process that answers the probes which the dataplane leaves to Linux.

Those are the authenticated ones, and any that are fragmented, long, link-local or from an unlisted
interface. The reply is still made by bpf/stamp/reflector.h. This adds the socket and the HMACs.
"""

import socket
import struct
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from psid_agent import linux
from psid_agent.daemon.stamp import authentication, child
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Program
from psid_agent.dataplane.kernel import clock
from psid_agent.dataplane.plan import probe_packets
from psid_agent.model.addresses import Address

_C = layout.constants
_IP_RECVTTL, _IP_PKTINFO, _SO_TIMESTAMPNS = 12, 8, 35
_OPTIONS = (
    (socket.SOL_SOCKET, _SO_TIMESTAMPNS),
    *((socket.IPPROTO_IP, each) for each in (_IP_PKTINFO, _IP_RECVTTL, socket.IP_RECVTOS)),
    *(
        (socket.IPPROTO_IPV6, each)
        for each in (socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT, socket.IPV6_RECVTCLASS)
    ),
)
_ETHERNET = bytes(12) + b"\x86\xdd"
_PAYLOAD_AT: int = len(_ETHERNET) + layout.ffi.sizeof("struct test_packet")
_INT = struct.Struct("i")
_TTL = 255

_Control = tuple[int, int, bytes]


class _Envelope(NamedTuple):
    source: Address
    destination: Address
    ingress: int
    ttl: int
    dscp: int
    arrival: int  # CLOCK_TAI
    for_reply: list[_Control]


def listen(port: int) -> socket.socket:
    """For both IP versions."""
    udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _TTL)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
        for level, option in _OPTIONS:
            udp.setsockopt(level, option, 1)
        udp.bind(("::", port))
    except OSError:
        udp.close()
        raise
    return udp


class Reflector:
    def __init__(self, udp: int, reflect: int, send_back: int) -> None:
        self._udp = socket.socket(fileno=udp)
        self._reflect, self._return = Program(reflect), Program(send_back)

    def run(self, orders: Connection) -> None:
        """An order is the key, or None for no authentication."""
        key = orders.recv()
        while True:
            if orders.fileno() in linux.readable(orders.fileno(), self._udp.fileno()):
                key = orders.recv()
                continue
            with suppress(OSError):  # its checksum was wrong, or there is no way back
                payload, control, _, peer = self._udp.recvmsg(1 << 16, 512)
                if envelope := _envelope(peer[0], control):
                    self._answer(key, payload, peer, envelope)

    def _answer(
        self, own_key: bytes | None, payload: bytes, peer: Any, envelope: _Envelope
    ) -> None:
        key = own_key if own_key and authentication.is_signed(own_key, payload) else None
        has_sound_tlvs = True
        if key:
            has_sound_tlvs = authentication.has_signed_tlvs(key, payload)
            payload = authentication.as_unauthenticated(payload)
        described = layout.pack(
            "test_packet",
            source=layout.address(Address(envelope.source.ljust(16, b"\0"))),
            destination=layout.address(Address(envelope.destination.ljust(16, b"\0"))),
            arrival=envelope.arrival,
            ingress=envelope.ingress,
            length=len(payload),
            source_port=peer[1],
            ip_version=6 if envelope.source.bits == 128 else 4,
            ttl=envelope.ttl,
            is_authentic=bool(key),
            skips_tlvs=not has_sound_tlvs,
            returns_by_ip=len(payload) > _C.LONGEST_REFLECTED or not envelope.source.is_routable,
        )
        start = payload[: _C.LONGEST_REFLECTED].ljust(_C.UNAUTHENTICATED_LENGTH, b"\0")
        is_answered, frame, _ = self._reflect.run(_ETHERNET + described + start)
        if not is_answered:
            return
        reply = bytearray(frame[_PAYLOAD_AT:] + payload[_C.LONGEST_REFLECTED :])
        is_ntp = not reply[12] & clock.PTP_FORMAT >> 8
        reply[4:12] = clock.timestamp(clock.read(), is_ntp)
        if key:
            reply = authentication.signed_reply(key, reply, has_sound_tlvs)
        asked = layout.unpack("test_packet", frame[len(_ETHERNET) : _PAYLOAD_AT])
        if asked.return_list:
            self._send_on_return_path(asked, bytes(reply), envelope)
        else:
            self._udp.sendmsg([reply], envelope.for_reply, socket.MSG_DONTWAIT, peer)

    def _send_on_return_path(self, asked: Any, reply: bytes, envelope: _Envelope) -> None:
        ends = envelope.destination, envelope.source
        ports = self._udp.getsockname()[1], asked.source_port
        way = layout.pack("handover", argument=asked.return_list, detail=asked.returns_labelled)
        protocol = b"\x86\xdd" if asked.ip_version == 6 else b"\x08\x00"
        self._return.run(way + protocol + probe_packets.datagram(ends, ports, envelope.dscp, reply))


def _envelope(peer: str, control: list[_Control]) -> _Envelope | None:
    """None for a probe to a group or a broadcast address."""
    told = {(level, kind): data for level, kind, data in control}
    seconds, nanoseconds = struct.unpack("ll", told[socket.SOL_SOCKET, _SO_TIMESTAMPNS])
    tai_offset = round((clock.now() - time.time_ns()) / 1e9)
    arrival = (seconds + tai_offset) * 10**9 + nanoseconds
    source = Address.parse(peer.partition("%")[0])
    if info := told.get((level := socket.IPPROTO_IP, _IP_PKTINFO)):
        ingress, own, destination = struct.unpack("I4s4s", info)
        source, is_unicast = Address(source[12:]), own == destination
        ttl, class_kind = told[level, socket.IP_TTL], socket.IP_TOS
        dscp = told[level, class_kind][0] >> 2
        origin = level, _IP_PKTINFO, struct.pack("I4s4x", 0, own)
    else:
        info = told[level := socket.IPPROTO_IPV6, socket.IPV6_PKTINFO]
        destination, ingress = struct.unpack("16sI", info)
        is_unicast = destination[0] != 0xFF
        ttl, class_kind = told[level, socket.IPV6_HOPLIMIT], socket.IPV6_TCLASS
        dscp = _INT.unpack(told[level, class_kind])[0] >> 2
        link = 0 if Address(destination).is_routable else ingress
        origin = level, socket.IPV6_PKTINFO, struct.pack("16sI", destination, link)
    for_reply = [origin, (level, class_kind, _INT.pack(dscp << 2))]
    hops = _INT.unpack(ttl)[0]
    envelope = _Envelope(source, Address(destination), ingress, hops, dscp, arrival, for_reply)
    return envelope if is_unicast else None


if __name__ == "__main__":
    child.main(lambda fds, orders: Reflector(*fds).run(orders))
