"""The address that an agent listens on, or is reached at."""

from typing import NamedTuple, Self


class HostPort(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> Self:
        """Read HOST:PORT, where an IPv6 address is in brackets."""
        host, _, port = text.rpartition(":")
        if not host or text.endswith("]") or (":" in host and not host.endswith("]")):
            host, port = text, str(default_port)
        if not (host.strip("[]") and port.isdecimal() and int(port) < 65536):
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:830 or [::1]:830")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
