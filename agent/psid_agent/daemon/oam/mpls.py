"""LSP ping's echo requests under the labels of an SR-MPLS segment list."""

import os
import socket
import struct
from contextlib import suppress

from psid_agent.daemon.oam import lsp_ping
from psid_agent.daemon.oam.echo import ONWARD, Answer, Echo, Request, Wire, checksum
from psid_agent.daemon.oam.lsp_ping import Code, Header
from psid_agent.errors import PsidError
from psid_agent.model import labels
from psid_agent.model.addresses import Address
from psid_agent.model.config import PsidPath, SegmentList

_FIRST_ENTROPY = 16
_DONT_FRAGMENT = 0x4000
_MAPPED = bytes(10) + b"\xff\xff"


class MplsEcho(Echo):
    protocol = 0x8847

    def __init__(
        self, wire: Wire, source: Address, segment_list: SegmentList, path: PsidPath | None
    ) -> None:
        listener = socket.socket(source.family, socket.SOCK_DGRAM)
        try:
            listener.bind((str(source), 0))
        except OSError:
            listener.close()
            raise PsidError(
                f"replies cannot come to {source}: this node lacks that address"
            ) from None
        super().__init__(wire, source, listener)
        self._list, self._handle = segment_list, int.from_bytes(os.urandom(4))
        self.tries_alternate = segment_list.alternate_psid is not None
        self._of_alternate: set[int] = set()  # sequence numbers
        # Without a PSID, a null label keeps the request labelled to the end (RFC 8029, 4.2).
        psid = segment_list.psid
        last = psid if isinstance(psid, int) else labels.EXPLICIT_NULLS[source.bits == 128]
        entropy = [labels.ENTROPY_INDICATOR, 0] if segment_list.entropy_label else []
        self._stack = [*segment_list.labels, last, *entropy]
        fec = lsp_ping.psid_fec(path) if path else (lsp_ping.NIL_FEC, (last << 12).to_bytes(4))
        self._fec = lsp_ping.tlv(lsp_ping.TARGET_FEC_STACK, lsp_ping.tlv(*fec))

    def packet(self, request: Request, sequence: int) -> bytes:
        words = [label << 12 | request.hops for label in self._stack]
        if request.is_alternate and isinstance(alternate := self._list.alternate_psid, int):
            words[len(self._list.labels)] = alternate << 12 | request.hops
            self._of_alternate.add(sequence)
        if self._list.entropy_label:
            words[-1] = _FIRST_ENTROPY + request.flow << 12
        words[-1] |= 0x100
        start = lsp_ping.VERSION, lsp_ping.VALIDATE_FEC, lsp_ping.REQUEST, lsp_ping.REPLY_BY_UDP
        message = Header(*start, 0, 0, self._handle, sequence, lsp_ping.now(), 0).pack() + self._fec
        if request.size:
            wanted = request.size + 4 * (len(labels.stack(self._list)) - len(words))
            room = wanted - len(self._datagram(message, request.flow)) - 4
            message += struct.pack("!HH", lsp_ping.PAD, room) + lsp_ping.DROP_PAD.ljust(room, b"\0")
        return struct.pack(f"!{len(words)}I", *words) + self._datagram(message, request.flow)

    def read(self, message: bytes, node: Address) -> tuple[int, Answer] | None:
        header = Header.of(message)
        if not header or (header.kind, header.handle) != (lsp_ping.REPLY, self._handle):
            return None
        kinds = set()
        with suppress(ValueError):
            kinds = {kind for kind, _ in lsp_ping.tlvs(message[lsp_ping.HEADER_LENGTH :])}
        return header.sequence, self._meaning(header, node, lsp_ping.NO_PATH_ON_RECORD in kinds)

    def _meaning(self, header: Header, node: Address, has_no_record: bool) -> Answer:
        segments, is_alternate = self._list.labels, header.sequence in self._of_alternate
        psid = self._list.alternate_psid if is_alternate else self._list.psid
        place = max(len(self._stack) - header.subcode, 0)
        segment = segments[min(place, len(segments) - 1)]
        if header.code == Code.EGRESS or (header.code == Code.WRONG_MAPPING and has_no_record):
            return Answer(node, "ok", "", segments[-1], True, True if psid else None)
        if header.code == Code.WRONG_MAPPING:
            words = f"has the PSID {psid} on record for another path"
            return Answer(node, "wrong-path", words, segments[-1], True, False)
        if header.code == Code.SWITCHED:
            return Answer(node, ONWARD, segment=segment)
        if header.code == Code.NO_LABEL_ENTRY and place == len(segments) and psid:
            return Answer(node, "unknown-psid", f"has no PSID {psid}", segment, psid_known=False)
        if header.code == Code.NO_LABEL_ENTRY:
            words = f"has no entry for the label of segment {segment}"
            return Answer(node, "unknown-label", words, segment)
        if header.code == Code.NOT_FORWARDED:
            return Answer(node, "no-route", f"cannot reach its next hop for {segment}", segment)
        return Answer(node, "refused", f"answers with the return code {header.code}", segment)

    def _datagram(self, message: bytes, flow: int) -> bytes:
        """To 127/8 and with a TTL of 1, so that no router forwards it as IP."""
        destination, length = (127 << 24 | flow).to_bytes(4), 8 + len(message)
        if self.source.bits == 128:
            addresses = self.source + _MAPPED + destination
            ip = struct.pack("!IHBB", 6 << 28 | flow, length, socket.IPPROTO_UDP, 1) + addresses
        else:
            addresses = self.source + destination
            ip = struct.pack("!BxHxxHBB", 0x45, 20 + length, _DONT_FRAGMENT, 1, socket.IPPROTO_UDP)
            ip += checksum(ip + addresses) + addresses
        udp = struct.pack("!HHH", self._listener.getsockname()[1], lsp_ping.PORT, length)
        pseudo = addresses + struct.pack("!HH", socket.IPPROTO_UDP, length)
        return ip + udp + checksum(pseudo + udp + message) + message
