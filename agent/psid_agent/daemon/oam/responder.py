"""Answers the LSP ping requests that the programs pass up, which they do at a limited rate."""

import os
import select
import socket
import threading
from collections.abc import Mapping
from contextlib import suppress

from psid_agent import linux
from psid_agent.daemon.oam import lsp_ping
from psid_agent.daemon.oam.lsp_ping import Code, Header
from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.ebpf.libbpf import Ring
from psid_agent.dataplane.node import Node
from psid_agent.model.addresses import Address
from psid_agent.model.config import PsidPath

_C = layout.constants
_CODES = {
    _C.REASON_ECHO_REQUESTS: Code.EGRESS,
    _C.REASON_HOP_LIMIT_EXCEEDED: Code.SWITCHED,
    _C.REASON_UNKNOWN_LABEL: Code.NO_LABEL_ENTRY,
}


class Responder:
    def __init__(self, netns: str | None, node: Node) -> None:
        self._node, self._ring = node, Ring(node.programs.maps["lsp_pings"])
        self._stop = os.eventfd(0, os.EFD_CLOEXEC)
        self._thread = threading.Thread(target=self._run, args=[netns], name="oam", daemon=True)
        self._thread.start()

    def close(self) -> None:
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        os.close(self._stop)

    def _run(self, netns: str | None) -> None:
        linux.join_netns(netns)
        while self._stop not in select.select([self._stop, self._ring.fileno()], [], [])[0]:
            for record in self._ring.drain():
                with suppress(OSError):  # there is no way back
                    self._answer(record)

    def _answer(self, record: bytes) -> None:
        seen, plan = layout.unpack("lsp_ping", record), self._node.settled
        source = Address(layout.ffi.buffer(seen.source.words)[: 16 if seen.ip_version == 6 else 4])
        datagram = bytes(layout.ffi.buffer(seen.datagram)[: seen.length])
        code = _CODES.get(seen.reason, Code.NOT_FORWARDED)
        paths = plan.config.oam.psid_path if plan else {}
        message = reply(datagram[8:], code, seen.depth, seen.label, paths)
        if message and source.is_routable:
            with socket.socket(source.family, socket.SOCK_DGRAM) as out:
                out.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                with suppress(OSError):  # another daemon has the port
                    out.bind(("", lsp_ping.PORT))
                out.sendto(
                    message, socket.MSG_DONTWAIT, (str(source), int.from_bytes(datagram[:2]))
                )


def reply(
    request: bytes, code: Code, depth: int, label: int, paths: Mapping[int, PsidPath]
) -> bytes | None:
    """`code` is what became of the request at `label`, which had `depth` entries from it down."""
    header = Header.of(request)
    if not header or header.kind != lsp_ping.REQUEST:
        return None
    if header.reply_mode not in (lsp_ping.REPLY_BY_UDP, lsp_ping.REPLY_WITH_ALERT):
        return None
    try:
        code, depth, rest = _validate(header, request, code, depth, paths.get(label))
    except ValueError:
        code, depth, rest = Code.MALFORMED, 0, b""
    answer = header._replace(version=lsp_ping.VERSION, kind=lsp_ping.REPLY, received=lsp_ping.now())
    return answer._replace(code=code, subcode=depth).pack() + rest


def _validate(
    header: Header, request: bytes, code: Code, depth: int, path: PsidPath | None
) -> tuple[Code, int, bytes]:
    found = dict(lsp_ping.tlvs(request[lsp_ping.HEADER_LENGTH :]))
    fecs = list(lsp_ping.tlvs(found.pop(lsp_ping.TARGET_FEC_STACK, b"")))
    of_psids = [(kind, value) for kind, value in fecs if kind in lsp_ping.PSID_FEC_LENGTHS]
    if header.version != lsp_ping.VERSION or not fecs:
        raise ValueError("no echo request")
    if any(len(value) != lsp_ping.PSID_FEC_LENGTHS[kind] for kind, value in of_psids[:1]):
        raise ValueError("a FEC has the wrong length")
    found.pop(lsp_ping.PAD, None)
    if code is not Code.EGRESS:
        return code, depth, b""
    if unknown := [
        lsp_ping.tlv(*each) for each in found.items() if each[0] < lsp_ping.FIRST_OPTIONAL
    ]:
        return Code.TLV_NOT_UNDERSTOOD, 0, lsp_ping.tlv(lsp_ping.ERRORED_TLVS, b"".join(unknown))
    if not of_psids:
        return Code.EGRESS if fecs[-1][0] == lsp_ping.NIL_FEC else Code.NO_MAPPING, 1, b""
    if path is None:
        return Code.WRONG_MAPPING, 1, lsp_ping.tlv(lsp_ping.NO_PATH_ON_RECORD, bytes(4))
    return Code.EGRESS if lsp_ping.stands_for(path, *of_psids[0]) else Code.WRONG_MAPPING, 1, b""
