"""The dataplane's timestamps as yang:date-and-time."""

import time
from datetime import UTC, datetime
from functools import lru_cache

_boot = 0


def boot_time() -> int:
    """The wall-clock time of CLOCK_MONOTONIC's zero, held still unless the clock is set."""
    global _boot
    now = time.time_ns() - time.monotonic_ns()
    if abs(now - _boot) > 50_000_000:
        _boot = now
    return _boot


@lru_cache(maxsize=1024)
def date_and_time(nanoseconds: int) -> str:
    return datetime.fromtimestamp(nanoseconds / 1e9, UTC).isoformat(timespec="milliseconds")
