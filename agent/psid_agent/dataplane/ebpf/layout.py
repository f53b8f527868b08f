"""The structs and constants of each tables.h in bpf/, as Python sees them."""

import hashlib
import re
import struct
import sys
from typing import Any

import cffi

from psid_agent import linux
from psid_agent.dataplane.ebpf.compiler import LIMITS, SOURCES
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Timestamp, TimestampFormat

_KERNEL_TYPES = """
typedef uint8_t __u8; typedef uint16_t __u16; typedef uint32_t __u32; typedef uint64_t __u64;
typedef int64_t __s64; typedef uint16_t __be16; typedef uint32_t __be32;
struct bpf_spin_lock { uint32_t val; };
"""

ffi = cffi.FFI()
ffi.cdef("".join(f"#define {name} {value}\n" for name, value in LIMITS.items()) + _KERNEL_TYPES)
_TABLES = "".join((SOURCES / part / "tables.h").read_text() for part in ("lib", "oam", "stamp"))
ffi.cdef(re.sub(r"#(pragma|include).*", "", _TABLES))
constants: Any = ffi.dlopen(None)
linux.hold_while_forking(ffi._lock)  # type: ignore[attr-defined]

BYTE_ORDER = sys.byteorder
u32 = struct.Struct("I").pack
u64 = struct.Struct("Q").pack


def digest(*parts: object) -> int:
    """A 64-bit key that follows from what it stands for, and so is the same after a restart."""
    text = repr([part.hex() if isinstance(part, bytes) else part for part in parts])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


def pack(name: str, /, **fields: Any) -> bytes:
    """A `struct name` with these fields set and the rest zero."""
    return bytes(ffi.buffer(ffi.new(f"struct {name} *", fields)))


def unpack(name: str, data: bytes | bytearray) -> Any:
    return ffi.from_buffer(f"struct {name} *", data)


def field_names(name: str) -> list[str]:
    kind: Any = ffi.typeof(f"struct {name}")
    return [field for field, _ in kind.fields]


def enumerators(name: str) -> dict[str, int]:
    """The values of `enum name`, spelt as in YANG: REASON_NO_ROUTE is "no-route"."""
    kind: Any = ffi.typeof(f"enum {name}")
    return {
        label.lower().removeprefix(f"{name}_").replace("_", "-"): value
        for label, value in kind.relements.items()
    }


def address(value: Address) -> dict[str, Any]:
    """The fields of a `struct address`."""
    return {"words": memoryview(value).cast("I").tolist()}


def timestamping(value: Timestamp) -> dict[str, Any]:
    """The fields of a `struct timestamping`."""
    return {"offset": value.offset or 0, "is_ntp": value.format is TimestampFormat.NTP}


def prefix_key(prefix: Prefix) -> bytes:
    """The key of a longest-match table."""
    return pack(
        "prefix",
        length=32 + prefix.length,
        ip_version=6 if prefix.address.bits == 128 else 4,
        address=address(prefix.address),
    )
