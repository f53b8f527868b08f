"""A copy of some of Linux's routing tables, which knows what has changed in it. It does no I/O."""

from collections import defaultdict
from collections.abc import Mapping

from psid_agent.dataplane.kernel import seg6
from psid_agent.dataplane.kernel.seg6 import Encapsulation, LinuxRoute, Nexthop
from psid_agent.model.addresses import Address, Prefix

Routes = tuple[LinuxRoute, ...]  # of one prefix, the best first


class LinuxRoutes:
    def __init__(self) -> None:
        self.tables: dict[int, dict[Prefix, Routes]] = {}
        self.changed: dict[int, set[Prefix]] = defaultdict(set)  # for the one reader to take
        self._nexthops: dict[int, Nexthop] = {}
        self._colors: dict[int, dict[Prefix, int]] = defaultdict(dict)

    def offer(self, table: int, prefix: Prefix) -> tuple[tuple[Address, ...], int | None] | None:
        """The service SIDs, if any, and the color of the route that Linux uses. None: it has none."""
        if not (routes := self.tables[table].get(prefix) if table in self.tables else None):
            return None
        color = self._colors[table].get(prefix) if routes[0].is_bgp else None
        return self.encapsulation(routes[0]).service_sids, color

    def encapsulation(self, route: LinuxRoute) -> Encapsulation:
        return self._resolved(route.nexthop) if route.nexthop else route.encapsulation

    def put(self, table: int, prefix: Prefix, routes: Routes) -> None:
        known = self.tables[table]
        if known.get(prefix, ()) != routes:
            self.changed[table].add(prefix)
            if routes:
                known[prefix] = routes
            else:
                del known[prefix]

    def forget(self, table: int) -> None:
        self.changed[table].update(self.tables.pop(table))

    def recolor(self, table: int, colors: Mapping[Prefix, int | None]) -> None:
        known = self._colors[table]
        for prefix, color in colors.items():
            if color is None:
                known.pop(prefix, None)
            else:
                known[prefix] = color
        self.changed[table].update(colors)

    def put_nexthops(self, nexthops: Mapping[int, Nexthop | None]) -> None:
        """None deletes one, and Linux then deletes its routes without a word."""
        known = self._nexthops
        edited = {n for n, each in nexthops.items() if known.get(n, each) != each}
        for number, each in nexthops.items():
            if each:
                known[number] = each
            else:
                known.pop(number, None)
        if not edited:
            return
        edited |= {n for n, each in known.items() if not edited.isdisjoint(each.members)}
        for table, prefixes in self.tables.items():
            for prefix in [
                p for p, routes in prefixes.items() for r in routes if r.nexthop in edited
            ]:
                self.changed[table].add(prefix)
                kept = (r for r in prefixes.get(prefix, ()) if not r.nexthop or r.nexthop in known)
                self.put(table, prefix, tuple(kept))

    def _resolved(self, number: int) -> Encapsulation:
        if not (found := self._nexthops.get(number)):
            return seg6.PLAIN
        if not found.members:
            return found.encapsulation
        return seg6.combined([self._resolved(each) for each in found.members])
