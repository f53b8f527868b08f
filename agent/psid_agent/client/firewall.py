"""Finds netfilter's forward chains that do something, without needing `nft` or `iptables`."""

import ctypes
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from psid_agent.dataplane.kernel.netlink import text, unpack

_FORWARD, _ACCEPT = 2, 1

_NETLINK_NETFILTER, _GET_TABLES, _GET_CHAINS, _DUMP = 12, 0xA01, 0xA04, 0x301
_HEADER = struct.Struct("IHH8xB3x")  # length, type, flags, and netfilter's family
_ERROR, _DONE = 2, 3
_FAMILIES = {1: "inet", 2: "ip", 10: "ip6"}
_TABLE, _TABLE_FLAGS, _DORMANT = 1, 2, 1
_NAME, _HOOK, _POLICY, _USE, _HOOK_NUMBER = 3, 4, 5, 6, 1

_GET_INFO, _GET_ENTRIES = 64, 65
_INFO = struct.Struct("32sI5I5I4xI")  # name, hooks, each chain's start and end, and the size
_ENTRIES = struct.Struct("32sI4x")
# By the file that lists its tables: the tool, its socket, and where a rule has its verdict.
_LEGACY = {
    "ip_tables_names": ("iptables-legacy", socket.AF_INET, socket.IPPROTO_IP, 144),
    "ip6_tables_names": ("ip6tables-legacy", socket.AF_INET6, socket.IPPROTO_IPV6, 200),
}


def forward_chains() -> list[str]:
    """Those of this thread's network namespace that have a rule, or that drop by default."""
    return [*_nftables(), *_legacy()]


def _nftables() -> Iterator[str]:
    dormant = {
        (family, table[_TABLE])
        for family, table in _dump(_GET_TABLES)
        if int.from_bytes(table[_TABLE_FLAGS]) & _DORMANT
    }
    for family, chain in _dump(_GET_CHAINS):
        hook = int.from_bytes(unpack(chain.get(_HOOK, b"")).get(_HOOK_NUMBER, b""))
        if hook != _FORWARD or family not in _FAMILIES or (family, chain[_TABLE]) in dormant:
            continue
        # Nothing can jump to a chain that has a hook, so only its rules use it.
        if int.from_bytes(chain[_USE]) or int.from_bytes(chain[_POLICY]) != _ACCEPT:
            yield f"{_FAMILIES[family]} {text(chain[_TABLE])} {text(chain[_NAME])}"


def _dump(request: int) -> Iterator[tuple[int, dict[int, bytes]]]:
    """A kernel without nftables has no such socket, or answers with an error."""
    try:
        kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
    except OSError:
        return
    with kernel:
        kernel.send(_HEADER.pack(_HEADER.size, request, _DUMP, 0))
        data = b""
        while data := data or kernel.recv(1 << 16):
            length, kind, _, family = _HEADER.unpack_from(data)
            if kind in (_ERROR, _DONE):
                return
            yield family, unpack(data[:length], _HEADER.size)
            data = data[length + 3 & ~3 :]


def _legacy() -> Iterator[str]:
    """Only the tables that are listed, since asking for another would create it."""
    for file, (tool, family, level, verdict_at) in _LEGACY.items():
        listing = Path("/proc/thread-self/net", file)
        for name in listing.read_bytes().split() if listing.exists() else ():
            info = _option(family, level, _GET_INFO, name.ljust(_INFO.size, b"\0"))
            _, hooks, *offsets, size = _INFO.unpack(info)
            if not hooks & 1 << _FORWARD:
                continue
            start, end = offsets[_FORWARD], offsets[5 + _FORWARD]
            rules = _option(family, level, _GET_ENTRIES, _ENTRIES.pack(name, size) + bytes(size))
            (policy,) = struct.unpack_from("i", rules, _ENTRIES.size + end + verdict_at)
            if start != end or ~policy != _ACCEPT:
                yield f"{tool} {text(name)} FORWARD"


def _option(family: int, level: int, option: int, request: bytes) -> bytes:
    """Python's getsockopt cannot pass a request in."""
    buffer = ctypes.create_string_buffer(request, len(request))
    size = ctypes.byref(ctypes.c_uint(len(request)))
    with socket.socket(family, socket.SOCK_DGRAM) as kernel:
        if ctypes.CDLL(None, use_errno=True).getsockopt(
            kernel.fileno(), level, option, buffer, size
        ):
            raise OSError(ctypes.get_errno(), "cannot read the rules of iptables-legacy")
    return buffer.raw
