"""Which addresses a node's SIDs match."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

from psid_agent.model import reader
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import CSID_FLAVORS, Behavior, LocalSid, Locator, Policy

_Owner = TypeVar("_Owner")


class Match(NamedTuple):
    """A SID, and the destinations that reach it."""

    prefix: Prefix
    sid: LocalSid
    block_length: int = 0

    @property
    def csid_length(self) -> int:
        return self.prefix.length - self.block_length


class Index(Generic[_Owner]):
    """Longest match over SIDs, each with an owner."""

    def __init__(self, owned: Iterable[tuple[Match, _Owner]]) -> None:
        self._by_prefix: dict[Prefix, list[tuple[Match, _Owner]]] = {}
        for match, owner in owned:
            self._by_prefix.setdefault(match.prefix, []).append((match, owner))
        self._lengths = sorted({prefix.length for prefix in self._by_prefix}, reverse=True)

    def lookup(self, address: Address) -> list[tuple[Match, _Owner]]:
        """Several, if the SID is anycast."""
        found = (self._by_prefix.get(Prefix.around(address, length)) for length in self._lengths)
        return next(filter(None, found), [])


def significant_length(sid: LocalSid, locator: Locator) -> int:
    """The length of a CSID-flavored SID: its locator and, unless that is zero, its function."""
    return locator.prefix.length + (locator.function_length if locator.function_of(sid.sid) else 0)


def matches(
    local_sids: Mapping[Address, LocalSid],
    locators: Mapping[str, Locator],
    policies: Mapping[str, Policy],
) -> Iterator[Match]:
    """Every SID of a node: those that it lists, and binding SIDs that it does not."""
    for sid in local_sids.values():
        locator = locators.get(sid.locator or "")
        if locator and sid.flavor & CSID_FLAVORS and locator.argument_length >= 0:
            yield Match(
                Prefix(sid.sid, significant_length(sid, locator)), sid, locator.block_length
            )
        else:
            yield Match(Prefix.host(sid.sid), sid)
    for policy in policies.values():
        if isinstance(bound := policy.binding_sid, Address) and bound not in local_sids:
            implied = reader.blank(LocalSid, sid=bound, behavior=Behavior.END_B6_ENCAPS)
            yield Match(Prefix.host(bound), implied)


def is_external(locators: Mapping[str, Locator], address: Address) -> bool:
    """Whether the longest locator that covers `address` is external."""
    covering = (each for each in locators.values() if each.prefix.covers(address))
    longest = max(covering, key=lambda each: each.prefix.length, default=None)
    return longest is not None and longest.external
