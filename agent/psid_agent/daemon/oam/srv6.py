"""ICMPv6 echo requests behind the headers of an SRv6 segment list (RFC 9259)."""

import os
import socket
import struct

from psid_agent.daemon.oam.echo import ONWARD, Answer, Echo, Request, Wire, checksum
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import headers, path_checks
from psid_agent.model.addresses import Address
from psid_agent.model.config import SegmentList, Srv6
from psid_agent.model.services import LastSid

_UNREACHABLE, _TOO_BIG, _TIME_EXCEEDED, _PARAMETER_PROBLEM = 1, 2, 3, 4
_ECHO_REQUEST, _ECHO_REPLY = 128, 129
_UPPER_LAYER = 4  # the code with which a SID turns ICMPv6 away (RFC 8986, section 4.1.1)
_PROHIBITED, _NO_NEIGHBOUR = 1, 3
_SRH_AT = 40


class Srv6Echo(Echo):
    protocol = 0x86DD

    def __init__(
        self, wire: Wire, srv6: Srv6, segment_list: SegmentList, last_sid: LastSid
    ) -> None:
        assert srv6.source_address is not None
        listener = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        super().__init__(wire, srv6.source_address, listener)
        self._list, self._token = segment_list, os.urandom(8)
        self._check = path_checks.pack(segment_list, srv6.p_flag_mask, last_sid)
        self._headers = bytearray(headers.encapsulation(srv6, segment_list)["headers"])
        if len(self._headers) == _SRH_AT:
            self._headers[6] = socket.IPPROTO_ICMPV6
        else:
            self._headers[_SRH_AT] = socket.IPPROTO_ICMPV6
            struct.pack_into("!H", self._headers, _SRH_AT + 6, layout.constants.ECHO_TAG)

    def packet(self, request: Request, sequence: int) -> bytes:
        body = self._token[:2] + (sequence & 0xFFFF).to_bytes(2)
        body += self._check + self._token + sequence.to_bytes(4)
        body = body.ljust((request.size or 0) - 4, b"\0")
        start, length = bytes([_ECHO_REQUEST, 0]), 4 + len(body)
        pseudo = (
            self.source + self._list.sids[-1] + struct.pack("!II", length, socket.IPPROTO_ICMPV6)
        )
        outer = self._headers.copy()
        struct.pack_into("!IH", outer, 0, 6 << 28 | request.flow, len(outer) - _SRH_AT + length)
        outer[7] = request.hops
        return bytes(outer) + start + checksum(pseudo + start + body) + body

    def read(self, message: bytes, node: Address) -> tuple[int, Answer] | None:
        at = message.find(self._token, 8 + path_checks.LENGTH)
        if at < 0 or message[0] == _ECHO_REQUEST:
            return None
        sequence = int.from_bytes(message[at + 8 : at + 12])
        verdict = message[at - path_checks.LENGTH + path_checks.VERDICT_AT]
        return sequence, self._meaning(
            message, node, path_checks.VERDICTS.get(verdict, "unchecked")
        )

    def _meaning(self, message: bytes, node: Address, verdict: str) -> Answer:
        kind, code = message[:2]
        if kind == _ECHO_REPLY:
            return self._arrival(node, verdict)
        destination = Address(message[32:48])
        segment = self._segment(destination)
        if kind == _TIME_EXCEEDED:
            return Answer(node, ONWARD, segment=segment)
        if kind == _PARAMETER_PROBLEM and code == _UPPER_LAYER:
            return self._arrival(node, verdict)
        if kind == _PARAMETER_PROBLEM:
            words = f"takes no packet with segments left at {segment}"
            return Answer(node, "wrong-behavior", words, segment)
        if kind == _UNREACHABLE and verdict == "unknown-sid":
            return Answer(node, verdict, f"has no SID {segment}", segment)
        if node == destination:  # how this node's own errors appear
            node = self.source
        if kind == _TOO_BIG:
            words = f"has an MTU of {int.from_bytes(message[4:8])} towards {segment}"
            return Answer(node, "too-big", words, segment)
        if kind == _UNREACHABLE and code != _PROHIBITED:
            lack = "no next hop that answers for" if code == _NO_NEIGHBOUR else "no route to"
            return Answer(node, "no-route", f"has {lack} {segment}", segment)
        words = f"refuses packets for {segment}, with ICMPv6 type {kind} and code {code}"
        return Answer(node, "refused", words, segment)

    def _arrival(self, node: Address, verdict: str) -> Answer:
        is_fine = verdict in ("passed", "unchecked")
        known = {"passed": True, "unknown-psid": False}.get(verdict) if self._list.psid else None
        words = "" if is_fine else path_checks.explain(verdict, self._list)
        return Answer(node, "ok" if is_fine else verdict, words, self._list.sids[-1], True, known)

    def _segment(self, destination: Address) -> Address:
        """The SID that shares the most leading bits, since a compressed one has more behind it."""
        return min(self._list.sids, key=lambda sid: (int(sid) ^ int(destination)).bit_length())
