"""Keeps what a user may not read out of the reasons why a configuration is invalid."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from psid_agent.datastore import nacm
from psid_agent.datastore.faults import Fault, Rejected, faults_of
from psid_agent.datastore.nacm import Place, Rights
from psid_agent.datastore.session import Session
from psid_agent.errors import PsidError

_WITHHELD = "this is invalid, and the reason may concern data that you may not read"


@contextmanager
def redacting(session: Session, rights: Rights) -> Iterator[None]:
    """For a block that validates stored data."""
    try:
        yield
    except PsidError as error:
        if rights.are_unlimited:
            raise
        with session.context() as context:
            told = [_told(rights, context, fault) for fault in faults_of(error)]
        # Each once, or their number would count hidden nodes.
        raise Rejected(*{str(fault): fault for fault in told}.values()) from None


def _told(rights: Rights, context: Any, fault: Fault) -> Fault:
    if fault.path is None:
        return fault
    place = nacm.place_at(context, fault.path)
    is_visible = bool(place) and all(
        rights.allow("read", place[: depth + 1]) for depth in range(len(place))
    )
    if fault.tag == "access-denied":
        return fault if is_visible else replace(fault, path=None)
    if not is_visible:
        return Fault("invalid-value", _WITHHELD)
    return fault if _hides_only_secrets(rights, place[:1]) else replace(fault, message=_WITHHELD)


def _hides_only_secrets(rights: Rights, place: Place) -> bool:
    """A message may quote any node of its module but a secret."""
    schema = place[-1].schema
    if schema.is_leaf and f"{nacm.MODULE}:default-deny-all" in schema.extensions:
        return True
    return rights.allow("read", place) and all(
        _hides_only_secrets(rights, child) for child in nacm.below(place)
    )
