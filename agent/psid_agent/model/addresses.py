"""Addresses and prefixes. `ipaddress` is ten times too slow for tables of 100,000 entries."""

import socket
from typing import NamedTuple, Self


class Address(bytes):
    """An IPv4 or IPv6 address in network byte order."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text))

    @classmethod
    def from_int(cls, value: int) -> Self:
        """The IPv6 address with this value."""
        return cls(value.to_bytes(16))

    def __str__(self) -> str:
        return socket.inet_ntop(self.family, self)

    def __repr__(self) -> str:
        return f"Address.parse('{self}')"

    def __int__(self) -> int:
        return int.from_bytes(self)

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if len(self) == 16 else socket.AF_INET

    @property
    def bits(self) -> int:
        return len(self) * 8

    @property
    def is_routable(self) -> bool:
        """Whether a router forwards unicast packets to this address."""
        return not any(prefix.covers(self) for prefix in _UNROUTABLE_BY_OCTET[self[0]])


class Prefix(NamedTuple):
    """An IPv4 or IPv6 prefix."""

    address: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> Self:
        address, _, length = text.partition("/")
        return cls(Address.parse(address), int(length))

    @classmethod
    def host(cls, address: Address) -> Self:
        return cls(address, address.bits)

    @classmethod
    def around(cls, address: Address, length: int) -> Self:
        """The prefix of this length that covers `address`."""
        spare = address.bits - length
        return cls(Address((int(address) >> spare << spare).to_bytes(len(address))), length)

    def __str__(self) -> str:
        return f"{self.address}/{self.length}"

    def covers(self, address: Address) -> bool:
        same_family = len(address) == len(self.address)
        return same_family and not (int(address) ^ int(self.address)) >> address.bits - self.length

    @property
    def is_routable(self) -> bool:
        """Whether any address in it is."""
        near = _UNROUTABLE_BY_OCTET[self.address[0]]
        return not any(each.length <= self.length and each.covers(self.address) for each in near)


_UNROUTABLE = [
    Prefix.parse(text)
    for text in (
        *("::/127", "::ffff:0:0/96", "fe80::/10", "ff00::/8"),
        *("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3"),
    )
]
# Those that an address with this first octet may lie in. For most octets there is none.
_UNROUTABLE_BY_OCTET = [
    [each for each in _UNROUTABLE if not (octet ^ each.address[0]) >> max(8 - each.length, 0)]
    for octet in range(256)
]
