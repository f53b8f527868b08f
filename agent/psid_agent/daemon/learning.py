"""The daemon's part in learning from Linux: brings in colors, and logs what the operator must know."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from psid_agent.daemon.frr import ColorReader, Colors, Vrfs
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import learned_sids, tenant_routes
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.learned_sids import LearnedSids
from psid_agent.dataplane.worker import Worker
from psid_agent.model import reader
from psid_agent.model.config import Behavior, Config, LocalSid

log = logging.getLogger(__name__)


class Learning:
    def __init__(self, frr_sockets: Path, worker: Worker) -> None:
        self._worker = worker
        self.colors = ColorReader(frr_sockets, self._recolor)
        self._sids: LearnedSids = {}
        self._is_over_limit = False
        self._is_preparing = False
        worker.observers.append(self._look)

    @contextmanager
    def preparing(self, config: Config) -> Iterator[None]:
        """Put `config` into force in this block, and its routes have their colors from the start."""
        node, tables = self._worker.node, tenant_routes.learning(config.tenant)
        self._is_preparing = True
        try:
            if tables and not (node.in_force and tables == _tables(node.in_force.config)):
                self.colors.follow(_vrfs(tables, self._worker.call(Node.fresh_links)), wait=True)
            yield
        finally:
            self._is_preparing = False

    def with_sids(self, config: Config) -> Config:
        """As if the SIDs that have been learned were listed, for allocation to keep clear of."""
        listed = {
            prefix.address: reader.blank(LocalSid, sid=prefix.address, behavior=Behavior.END)
            for prefix in self._worker.node.snapshot.sids
        }
        srv6 = replace(config.srv6, local_sid={**listed, **config.srv6.local_sid})
        return replace(config, srv6=srv6)

    def close(self) -> None:
        self.colors.close()

    def _look(self, node: Node) -> None:
        if node.in_force is None:
            return
        if not self._is_preparing:
            self.colors.follow(_vrfs(_tables(node.in_force.config), node.snapshot.links))
        sids = learned_sids.of(node.in_force.config.srv6, node.snapshot.sids)
        for prefix, each in sids.items() if sids is not self._sids else ():
            if each.clashes and self._sids.get(prefix) != each:
                log.warning("Linux's SID %s is also a PSID; give the path another PSID", prefix)
        self._sids, over = sids, node.tenant_routes.over_limit
        if over and not self._is_over_limit:
            log.warning(
                "there is no room for %s learned routes, which stay with Linux", f"{over:,}"
            )
        self._is_over_limit = bool(over)

    def _recolor(self, table: int, colors: Colors) -> None:
        self._worker.call(lambda node: node.recolor(table, colors))


def _tables(config: Config) -> Collection[int]:
    return tenant_routes.learning(config.tenant)


@cached
def _vrfs(tables: Collection[int], links: Links) -> Vrfs:
    """FRR knows a table only as a VRF. A device's name has no white space, so it is one word."""
    return {each.table: each.name for each in links.devices.values() if each.table in tables}
