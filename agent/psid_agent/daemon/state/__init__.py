"""Operational state as RFC 7951 JSON, for sysrepo and gNMI alike. One module for each subject."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from psid_agent.model.addresses import Address
from psid_agent.model.reader import Json

_Key = TypeVar("_Key")
_Entry = TypeVar("_Entry")

# Gives the state at one path: a container's members, or a list's entries. Given a list's key as
# text, it may leave the other entries out.
Section = Callable[[str | None], Any]


def select(
    entries: Mapping[_Key, _Entry], key: str | None, parse: Callable[[str], _Key]
) -> Mapping[_Key, _Entry]:
    if key is None:
        return entries
    try:
        wanted = parse(key)
    except (OSError, ValueError):
        return {}
    return {wanted: entries[wanted]} if wanted in entries else {}


def as_json(psid: Address | int) -> str | int:
    return psid if isinstance(psid, int) else str(psid)


def present(members: Json) -> Json:
    return {name: value for name, value in members.items() if value not in (None, [], {})}
