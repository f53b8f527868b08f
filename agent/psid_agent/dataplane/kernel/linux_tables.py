"""Keeps the copy of Linux's tables true.

These tables are long, so an event is applied as it stands. Where events may not tell all, the tables
are read again, a slice at a time, with other work going on in between.
"""

import math
import socket
import time
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence

from psid_agent.dataplane.kernel import netlink, routes, seg6
from psid_agent.dataplane.kernel.linux_routes import LinuxRoutes, Routes
from psid_agent.dataplane.kernel.netlink import Message, Netlink
from psid_agent.dataplane.kernel.seg6 import LinuxRoute, LinuxSid
from psid_agent.model.addresses import Prefix

_SID_TABLES = routes.MAIN, routes.LOCAL  # of these, only the seg6local routes are kept
_SLICE_SECONDS = 0.005
# With these, Linux may drop routes and nexthop objects and not say so.
_SILENCING = netlink.LINK, netlink.LINK + 1, netlink.ADDRESS + 1


class LinuxTables(LinuxRoutes):
    def __init__(self, kernel: Netlink) -> None:
        super().__init__()
        self._kernel, self._reader = kernel, Netlink()
        self._watched: tuple[Collection[int], bool] = (), False
        self._sids: Mapping[Prefix, LinuxSid] = {}
        self._is_stale = False
        self._reading: Iterator[None] | None = None
        self._newer: set[tuple[int, Prefix]] = set()  # than what is being read
        self._may_skip = False

    @property
    def is_behind(self) -> bool:
        return self._is_stale or self._reading is not None or any(self.changed.values())

    def watch(self, tables: Collection[int], with_sids: bool) -> None:
        """Those that are new are read at once."""
        if tables is self._watched[0] and with_sids == self._watched[1]:
            return
        wanted = {*tables, *(_SID_TABLES if with_sids else ())}
        if wanted != self.tables.keys():
            self._finish()
            for table in self.tables.keys() - wanted:
                self.forget(table)
            new = wanted - self.tables.keys()
            self.tables |= {table: {} for table in new}
            self._reading = self._read(new)
            self._finish()
        self._watched = tables, with_sids

    def sids(self) -> Mapping[Prefix, LinuxSid]:
        """The same object while they are the same."""
        if any([self.changed.pop(table, None) for table in _SID_TABLES]):  # noqa: C419
            found = (each for table in _SID_TABLES for each in self.tables.get(table, {}).items())
            self._sids = {p: sid for p, each in found if (sid := self.encapsulation(each[0]).sid)}
        return self._sids

    def follow(self, events: Sequence[Message] | None) -> None:
        """None: some were lost."""
        if not self.tables:
            return
        if events is None:
            self._is_stale = self._may_skip = True
        nexthops: dict[int, seg6.Nexthop | None] = {}
        for event in events or ():
            family, is_new = event.type & ~3, not event.type & 3
            if family == netlink.NEXTHOP:
                number, nexthop = seg6.nexthop(event.body)
                if is_new and nexthops.get(number, nexthop) is None:  # its number is used again
                    self.put_nexthops(nexthops)
                    nexthops = {}
                if is_new and number not in self._nexthops:
                    self.put_nexthops({number: nexthop})
                else:
                    nexthops[number] = nexthop if is_new else None
                    self._is_stale |= self._reading is not None or bool(nexthop.encapsulation.sid)
            elif family == netlink.ROUTE and event.body[0] in routes.FAMILIES:
                self._follow_route(event, is_new)
            elif event.type in _SILENCING:
                self._is_stale = True
        self.put_nexthops(nexthops)  # together, since it walks the tables

    def read_on(self, seconds: float = _SLICE_SECONDS) -> bool:
        """Read a slice, if a reading is due. Returns whether anything has changed."""
        if self._reading is None and self._is_stale:
            self._is_stale, self._reading = False, self._read(list(self.tables))
        deadline = time.monotonic() + seconds
        try:
            for _ in self._reading or ():
                if time.monotonic() > deadline:
                    break
            else:
                self._reading = None
        except OSError:
            self._is_stale, self._reading = True, None
            raise
        return any(self.changed.values())

    def close(self) -> None:
        self._reader.close()

    def _finish(self) -> None:
        if self._reading:
            self.read_on(math.inf)

    def _follow_route(self, event: Message, is_new: bool) -> None:
        table, prefix, route = seg6.route(event.body)
        if table not in self.tables:
            return
        known = self.tables[table].get(prefix, ())
        if self._reading:
            self._may_skip |= not is_new and event.body[0] == socket.AF_INET6
            self._newer.add((table, prefix))
        same = [each for each in known if each.rank == route.rank]
        others = tuple(each for each in known if each.rank != route.rank)
        # An event about one of several next hops, or routes of one metric, does not show the rest.
        if same and same != [route] and not (is_new and event.flags & netlink.REPLACE):
            self._is_stale = True
            others += tuple(each for each in same if each != route)
        self.put(table, prefix, self._with(others, table, route) if is_new else _ranked(others))

    def _with(self, known: Routes, table: int, route: LinuxRoute) -> Routes:
        if table in _SID_TABLES and not self.encapsulation(route).sid:
            return known
        return _ranked((*known, route)) if known else (route,)

    def _read(self, tables: Collection[int]) -> Iterator[None]:
        found = self._kernel.dump(netlink.NEXTHOP, bytes(8)) if tables else []
        self.put_nexthops({**dict.fromkeys(self._nexthops), **dict(map(seg6.nexthop, found))})
        for table in tables:
            missing = yield from self._read_table(table)
            if self._may_skip and not self._is_stale:  # Linux loses its place as IPv6 routes go
                missing &= yield from self._read_table(table)
            for prefix in missing if not self._is_stale or not self._may_skip else ():
                self.put(table, prefix, ())

    def _read_table(self, table: int) -> Generator[None, None, set[Prefix]]:
        """Returns the prefixes that it did not meet."""
        self._newer, self._may_skip = set(), False
        met: dict[Prefix, Routes] = {}
        for family in (socket.AF_INET6,) if table in _SID_TABLES else routes.FAMILIES:
            header, only = (
                routes.RTMSG.pack(family, *[0] * 8),
                {routes.RTA_TABLE: netlink.u32(table)},
            )
            for messages in self._reader.stream(netlink.ROUTE, header, only):
                for message in messages:
                    _, prefix, route = seg6.route(message.body)
                    if route in (before := met.get(prefix, ())):
                        continue
                    if found := self._with(before, table, route):
                        met[prefix] = found
                        if not self._newer or (table, prefix) not in self._newer:
                            self.put(table, prefix, found)
                yield
        return {p for p in self.tables[table].keys() - met.keys() if (table, p) not in self._newer}


def _ranked(found: Routes) -> Routes:
    return tuple(sorted(found, key=lambda each: each.rank))
