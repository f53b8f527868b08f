"""Finds the damaged files of a private sysrepo, whose own errors do not name them."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psid_agent.errors import PsidError
from psid_agent.instance import Instance

log = logging.getLogger(__name__)


@contextmanager
def reported(instance: Instance) -> Iterator[None]:
    """Around opening the datastore. No file is repaired or removed: that is for the operator."""
    try:
        yield
    except PsidError as error:
        if found := list(_damage(instance)):
            raise PsidError("\n".join(found)) from error
        raise
    # Startup is read only after a reboot, which is a bad time to find out.
    for description in _damage_to_startup(instance):
        log.error("%s", description)


def _damage(instance: Instance) -> Iterator[str]:
    yield from _damage_to_startup(instance)
    for file in sorted(instance.shared_memory.glob("sr_*.running")):
        if flaw := _flaw(file):
            yield f"{flaw}; move {instance.shared_memory} away to begin again from startup"


def _damage_to_startup(instance: Instance) -> Iterator[str]:
    for file in sorted(instance.repository.glob("data/*.startup")):
        if flaw := _flaw(file):
            yield f"{flaw}; mend it or restore it from a backup"


def _flaw(file: Path) -> str | None:
    try:
        json.loads(file.read_bytes(), object_pairs_hook=lambda _: None)  # keeps no tree
    except (OSError, RecursionError, ValueError) as error:
        return f"{file} is damaged ({error}) and has been left as it is"
    return None
