"""The structs and constants of bpf/tables.h, as Python sees them."""

import re
import struct
from typing import Any

import cffi

from psid_agent.dataplane.compiler import LIMITS, SOURCES
from psid_agent.model.addresses import Address, Prefix

_KERNEL_TYPES = """
typedef uint8_t __u8; typedef uint16_t __u16; typedef uint32_t __u32; typedef uint64_t __u64;
typedef int64_t __s64; typedef uint16_t __be16; typedef uint32_t __be32;
"""

ffi = cffi.FFI()
ffi.cdef("".join(f"#define {name} {value}\n" for name, value in LIMITS.items()) + _KERNEL_TYPES)
ffi.cdef(re.sub(r"#(pragma|include).*", "", (SOURCES / "tables.h").read_text()))
constants: Any = ffi.dlopen(None)

u32 = struct.Struct("I").pack


def pack(name: str, /, **fields: Any) -> bytes:
    """A `struct name` with these fields set and the rest zero."""
    return bytes(ffi.buffer(ffi.new(f"struct {name} *", fields)))


def unpack(name: str, data: bytes) -> Any:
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


def prefix_key(prefix: Prefix) -> bytes:
    """The key of a longest-match table."""
    return pack(
        "prefix",
        length=32 + prefix.length,
        ip_version=6 if prefix.address.bits == 128 else 4,
        address=address(prefix.address),
    )
