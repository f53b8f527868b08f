"""What sysrepo leaves to its callers when it writes a datastore's file.

It does not notice a write that fails, so on a full disk it would put a truncated file in place of
a good one and report success. Nor does it sync the file.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.native import extra, text

_MARGIN = 1 << 20
# Stored data spell out every default, and the diff for subscribers lies beside them.
_BYTES_PER_EDITED_BYTE = 8


def require_room(is_startup: bool, edit_size: int = 0) -> None:
    """Refuse a change unless its files are sure to fit beside those that they replace."""
    needed = _MARGIN + _BYTES_PER_EDITED_BYTE * edit_size + 2 * largest_datastore()
    for directory in (_shared_memory(), *([_saved()] if is_startup else [])):
        if (free := shutil.disk_usage(directory).free) < needed:
            message = f"{directory} has {free >> 10} KiB free, and this needs {needed >> 10} KiB"
            raise Rejected(Fault("resource-denied", message))


def sync_startup() -> None:
    """Make what was saved outlast a power cut."""
    for path in (*_saved().glob("*.startup"), _saved()):
        with suppress(FileNotFoundError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def largest_datastore() -> int:
    return max(_sizes(), default=0)


def _sizes() -> Iterator[int]:
    """Any datastore may be the source of a copy."""
    for directory in (_shared_memory(), _saved()):
        for file in os.scandir(directory):  # pathlib would intern each name, and they change
            if "path-segment." in file.name and not file.name.startswith("srsub"):
                with suppress(FileNotFoundError):
                    yield file.stat().st_size


def _saved() -> Path:
    return Path(text(extra.sr_get_repo_path()) or "", "data")


def _shared_memory() -> Path:
    return Path(text(extra.sr_get_shm_path()) or "")
