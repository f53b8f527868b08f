"""What the kernel knows of its own clock."""

import ctypes
import functools
import time
import uuid
from pathlib import Path
from typing import NamedTuple

PTP_FORMAT = 0x4000  # the Z bit of an error estimate

_NTP_EPOCH = 2_208_988_800
_CLOCK_MONOTONIC_COARSE = 6
_TIME_ERROR = 5
_SYNCHRONIZED = 0x8000
_libc = ctypes.CDLL(None)


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),
        *((name, ctypes.c_long) for name in ("offset", "freq", "maxerror", "esterror")),
        ("rest", ctypes.c_long * 32),
    )


class Clock(NamedTuple):
    is_synchronized: bool
    error_estimate: int  # RFC 4656, section 4.1.2, without the Z bit
    tai_offset: int  # seconds; 0 until a time daemon has told the kernel
    tick: int  # nanoseconds in a jiffy
    boot: int  # a random number that lasts until the next boot


def now() -> int:
    return time.clock_gettime_ns(time.CLOCK_TAI)


def timestamp(state: Clock, is_ntp: bool) -> bytes:
    """The present moment, in one of STAMP's two formats."""
    seconds, fraction = divmod(now(), 10**9)
    if is_ntp:
        seconds, fraction = seconds - state.tai_offset + _NTP_EPOCH, (fraction << 32) // 10**9
    return (seconds % 2**32 << 32 | fraction).to_bytes(8)


def read() -> Clock:
    timex = _Timex()
    is_synchronized = 0 <= _libc.ntp_adjtime(ctypes.byref(timex)) < _TIME_ERROR
    scale = ((max(timex.esterror, 1) << 32) // 1_000_000).bit_length()  # with a multiplier of 1
    estimate = is_synchronized * _SYNCHRONIZED | scale << 8 | 1
    tick = round(time.clock_getres(_CLOCK_MONOTONIC_COARSE) * 1e9)
    return Clock(is_synchronized, estimate, round((now() - time.time_ns()) / 1e9), tick, _boot())


@functools.cache
def _boot() -> int:
    return uuid.UUID(Path("/proc/sys/kernel/random/boot_id").read_text().strip()).int
