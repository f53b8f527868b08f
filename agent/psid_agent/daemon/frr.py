"""Asks FRR's bgpd for the colors of routes, which netlink does not carry.

It sends vtysh's `show` commands over the socket that vtysh uses, since the runtime hides the host's
/usr. After the first answer it asks only for the routes that have changed.
"""

import codecs
import json
import logging
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psid_agent.model.addresses import Prefix

log = logging.getLogger(__name__)

SOCKETS = Path("/run/frr")

Colors = Mapping[Prefix, int | None]
Vrfs = Mapping[int, str]  # by table

_POLL_SECONDS = 0.5
_POLL_SHARE = 0.1  # of bgpd's time, which walks a whole table for each answer
_PATIENCE_SECONDS = 60
_START_SECONDS = 2
_BATCH = 2_000  # colors that the dataplane is given at a time
_LONGEST_ROUTE = 1 << 24
_END = "\0\0\0"  # and then the command's status
_MEMBER = re.compile(r'[\s,{]*"([^"]*)"\s*:\s*|\s*}')
_COLOR = re.compile(r"\bColor:(?:[01]{2}:)?(\d+)")


class Vty:
    """A daemon's command socket. Errors are OSError, and ValueError for an answer out of shape."""

    def __init__(self, path: Path) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(_PATIENCE_SECONDS)
        self._decode = codecs.getincrementaldecoder("utf-8")("replace").decode
        self._text, self._at = "", 0
        try:
            self._socket.connect(str(path))
        except OSError:
            self._socket.close()
            raise

    def show(self, subject: str) -> Iterator[tuple[str, Any]]:
        """The members of the JSON answer, with those of "routes" in its place: it may be huge."""
        self._text, self._at, depth = "", 0, 1
        self._socket.sendall(f"show {subject}\0".encode())
        decoder = json.JSONDecoder()
        while depth:
            found, end = _MEMBER.match(self._text, self._at), None
            if found and found[1] in (None, "routes"):
                depth, end = depth + (1 if found[1] else -1), found.end()
                end = self._opened(end) if found[1] else end
            elif found:
                with suppress(json.JSONDecodeError):
                    value, after = decoder.raw_decode(self._text, found.end())
                    if after < len(self._text):  # or a number may have more digits
                        end = after
                        yield found[1], value
            if end is None:
                self._receive()
            else:
                self._at = end
        while not self._has_ended():
            self._receive()

    def interrupt(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()

    def _opened(self, at: int) -> int:
        """Where the members start of the object that begins at or after `at`."""
        self._at = at
        while (found := self._text.find("{", self._at)) < 0:
            self._receive()
        return found + 1

    def _has_ended(self) -> bool:
        return self._text[-4:-1] == _END

    def _receive(self) -> None:
        if self._has_ended() or len(self._text) - self._at > _LONGEST_ROUTE:
            raise ValueError(f"it answers {self._text[self._at : -4].strip()[:80]!r}")
        if not (data := self._socket.recv(1 << 16)):
            raise ConnectionResetError(0, "it has closed the connection")
        self._text, self._at = self._text[self._at :] + self._decode(data), 0


def color_of(route: Mapping[str, Any]) -> int | None:
    """The highest of its best path (RFC 9256, section 8.4.1)."""
    best = (each for each in route.get("paths", ()) if each.get("bestpath", {}).get("overall"))
    communities = "".join(each.get("extendedCommunity", {}).get("string", "") for each in best)
    return max(map(int, _COLOR.findall(communities)), default=0) or None


@dataclass
class _Rib:
    """What is known of one address family in one VRF."""

    colors: dict[Prefix, int] = field(default_factory=dict)
    identity: object = None  # changes if bgpd starts the VRF afresh
    version: int = 0
    purge_at: int = _BATCH  # withdrawals are not among the changes, so their colors pile up


class ColorReader:
    """A thread that follows bgpd, while there is a VRF to follow."""

    def __init__(self, sockets: Path, recolor: Callable[[int, Colors], None]) -> None:
        self._path, self._recolor = sockets / "bgpd.vty", recolor
        self._vrfs: Vrfs = {}
        self._read: Vrfs = {}  # those of the last whole round
        self._ribs: dict[tuple[int, str], _Rib] = {}
        self._vty: Vty | None = None
        self._turn = threading.Condition()
        self._is_closed = False
        self.error: str | None = None
        self._thread = threading.Thread(target=self._run, name="frr", daemon=True)
        self._thread.start()

    def follow(self, vrfs: Vrfs, wait: bool = False) -> None:
        """With `wait`, FRR has a moment to answer, so that routes start in the right policy."""
        with self._turn:
            if vrfs != self._vrfs:
                self._vrfs = vrfs
                self._turn.notify_all()
            if wait:
                self._turn.wait_for(lambda: self._read == self._vrfs, _START_SECONDS)

    def close(self) -> None:
        with self._turn:
            self._is_closed = True
            self._turn.notify_all()
        if vty := self._vty:
            vty.interrupt()
        self._thread.join()

    def _run(self) -> None:
        while not self._is_closed:
            started, vrfs = time.monotonic(), self._vrfs
            self._round(vrfs)
            pause = min(max(_POLL_SECONDS, (time.monotonic() - started) / _POLL_SHARE), 5)
            with self._turn:
                self._read = vrfs
                self._turn.notify_all()
                self._turn.wait_for(
                    lambda: self._is_closed or self._vrfs != self._read, pause if vrfs else None
                )
        self._disconnect()

    def _round(self, vrfs: Vrfs) -> None:
        for table, family in [key for key in self._ribs if key[0] not in vrfs]:
            self._recolor(table, dict.fromkeys(self._ribs.pop((table, family)).colors))
        error = None
        try:
            for table, name in vrfs.items():
                for family in ("ipv4", "ipv6"):
                    self._ask(table, f"bgp vrf {name} {family} unicast", self._rib(table, family))
        except (OSError, ValueError, AttributeError, TypeError) as cause:
            error = f"cannot ask bgpd at {self._path}: {getattr(cause, 'strerror', 0) or cause}"
        if error or not vrfs:
            self._disconnect()
        if error and not self.error and not self._is_closed:
            log.warning("%s; learned routes keep the colors that they have", error)
        self.error = error

    def _rib(self, table: int, family: str) -> _Rib:
        return self._ribs.setdefault((table, family), _Rib())

    def _ask(self, table: int, subject: str, rib: _Rib) -> None:
        self._vty = self._vty or Vty(self._path)
        is_purging = len(rib.colors) > rib.purge_at and rib.version > 0
        since = 0 if is_purging else rib.version
        gone, header = set(rib.colors if is_purging else ()), {}
        changes: dict[Prefix, int | None] = {}
        for name, value in self._vty.show(f"{subject} version {since + 1} json detail"):
            if "/" not in name:
                header[name] = value
                continue
            gone.discard(prefix := Prefix.parse(name))
            if (color := color_of(value)) != rib.colors.get(prefix):
                changes[prefix] = color
            if len(changes) == _BATCH:
                self._give(table, rib, changes)
                changes = {}
        self._give(table, rib, changes | dict.fromkeys(gone))
        version, identity = int(header.get("tableVersion", 0)), header.get("vrfId")
        is_afresh = since and (version < since or identity != rib.identity)
        rib.version, rib.identity = 0 if is_afresh else version, identity
        if not since:
            rib.purge_at = _BATCH + 2 * len(rib.colors)

    def _give(self, table: int, rib: _Rib, changes: Colors) -> None:
        for prefix, color in changes.items():
            if color:
                rib.colors[prefix] = color
            else:
                del rib.colors[prefix]
        if changes:
            self._recolor(table, changes)

    def _disconnect(self) -> None:
        """The next bgpd counts versions from the start."""
        if self._vty:
            self._vty.close()
        self._vty = None
        for rib in self._ribs.values():
            rib.version = 0
