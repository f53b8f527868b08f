"""The filters of `psid show`. They prune the JSON, so tables and --json show the same."""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass

from psid_agent.model import documents
from psid_agent.model.reader import Json

_Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def parse_psid(text: str) -> int | _Network:
    """A label, an address in any spelling, or a prefix."""
    return int(text) if text.isdecimal() else ipaddress.ip_network(text, strict=False)


@dataclass(frozen=True)
class Selection:
    psid: int | _Network | None
    policy: str | None
    match: str | None
    nonzero: bool

    def prune(self, top: Json) -> None:
        if self == Selection(None, None, None, False):
            return
        for plane in documents.PLANES:
            _keep(top.get(plane, {}), "psid", lambda e: not self.policy and self._wants(e, e["id"]))
        for policy in top.get("policy", []):
            for path in policy.get("candidate-path", []):
                names = policy["name"], path["name"]
                _keep(
                    path,
                    "segment-list",
                    lambda e, names=names: self._wants(e, e.get("psid"), *names),
                )
            _keep(policy, "candidate-path", lambda path: "segment-list" in path)
        _keep(top.get("stamp", {}), "session", lambda s: self.policy in (None, s["policy"]))
        _keep(top, "policy", lambda p: "candidate-path" in p and self.policy in (None, p["name"]))
        kept = {policy["name"] for policy in top.get("policy", [])}
        for tenant in top.get("tenant", []):
            for routes in ("route", "learned-route"):
                _keep(tenant, routes, lambda route: route.get("policy") in kept)
        _keep(top, "tenant", lambda tenant: "route" in tenant or "learned-route" in tenant)

    def _wants(self, entry: Json, psid: str | int | None, *names: str) -> bool:
        texts = str(psid), entry.get("description", ""), entry.get("name", ""), *names
        if self.match and not any(self.match.casefold() in text.casefold() for text in texts):
            return False
        if self.nonzero and not int(entry.get("counters", {}).get("packets", 0)):
            return False
        if self.psid is None or isinstance(self.psid, int):
            return self.psid in (None, psid)
        return isinstance(psid, str) and ipaddress.ip_address(psid) in self.psid


def _keep(holder: Json, name: str, wanted: Callable[..., bool]) -> None:
    if kept := list(filter(wanted, holder.pop(name, []))):
        holder[name] = kept
