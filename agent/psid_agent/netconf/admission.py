"""How much of the SSH listener one peer or one user may hold, so that the others still get in."""

import ipaddress
import logging
from collections import Counter
from typing import Protocol

from psid_agent.netconf import limits

log = logging.getLogger(__name__)

# Both are above a user's limit on sessions, whose refusal a NETCONF client can show.
CONNECTIONS_PER_USER = CHANNELS_PER_USER = limits.SESSIONS + 16


class Peer(Protocol):
    """One SSH connection."""

    @property
    def channels(self) -> int: ...
    def drop(self) -> None: ...


class Admission:
    def __init__(self) -> None:
        self._logins: dict[Peer, str] = {}  # the origin of each, oldest first
        self._users: dict[Peer, str] = {}
        self._is_crowded = False

    def arrive(self, peer: Peer, address: str) -> None:
        """A newcomer always gets a place: if need be, the oldest of the origin that has the most."""
        self._logins[peer] = _origin(address)
        if len(self._logins) <= limits.LOGINS:
            self._is_crowded &= len(self._logins) > limits.LOGINS // 2
            return
        ((busiest, count),) = Counter(self._logins.values()).most_common(1)
        if not self._is_crowded:  # once for a flood, which must not fill the log
            log.warning("dropping the oldest of %d unfinished logins from %s", count, busiest)
            self._is_crowded = True
        oldest = next(each for each, origin in self._logins.items() if origin == busiest)
        del self._logins[oldest]
        oldest.drop()

    def log_in(self, peer: Peer, user: str) -> bool:
        """False if the user has no room for another connection."""
        self._logins.pop(peer, None)
        if len(self._connections(user)) >= CONNECTIONS_PER_USER:
            return False
        self._users[peer] = user
        return True

    def may_open_channel(self, peer: Peer) -> bool:
        if (user := self._users.get(peer)) is None:
            return False
        return sum(each.channels for each in self._connections(user)) < CHANNELS_PER_USER

    def leave(self, peer: Peer) -> None:
        self._logins.pop(peer, None)
        self._users.pop(peer, None)

    def _connections(self, user: str) -> list[Peer]:
        return [peer for peer, name in self._users.items() if name == user]


def _origin(address: str) -> str:
    """An IPv6 host can use every address of its /64."""
    parsed = ipaddress.ip_address(address)
    if isinstance(parsed, ipaddress.IPv4Address):
        return address
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
