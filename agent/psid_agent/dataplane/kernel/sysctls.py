"""Settings under /proc/sys/net. They stay as they are afterwards, since others may rely on them."""

import errno
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from psid_agent.dataplane.reconciler import Kind

_ROOT = Path("/proc/sys/net")


class Sysctl(NamedTuple):
    name: str
    device: int = 0  # so that a device which is made anew has a setting of its own
    is_optional: bool = False  # in a container it is read-only, and the default has to serve


class Sysctls(Kind[Sysctl, int]):
    """A wanted value is the least that will do, but 0 means off."""

    name = "sysctls"

    def read(self, wanted: Mapping[Sysctl, int]) -> dict[Sysctl, int]:
        found = {}
        for key, least in wanted.items():
            with suppress(OSError):
                is_final = key.is_optional and not os.access(_ROOT / key.name, os.W_OK)
                found[key] = least if is_final or _will_do(key, least) else _value(key)
        return found

    def put(self, key: Sysctl, value: int, exists: bool) -> None:
        try:
            if not _will_do(key, value):
                (_ROOT / key.name).write_text(str(value))
        except OSError as error:
            if not (key.is_optional and error.errno in (errno.EROFS, errno.EACCES)):
                raise

    def describe(self, key: Sysctl) -> str:
        return f"the setting net/{key.name}"


def _will_do(key: Sysctl, wanted: int) -> bool:
    return _value(key) >= wanted if wanted else not _value(key)


def _value(key: Sysctl) -> int:
    return int((_ROOT / key.name).read_text())
