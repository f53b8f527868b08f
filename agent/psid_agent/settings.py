"""How an agent is started."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from psid_agent.daemon.instance import Instance
from psid_agent.model import limits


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


@dataclass(frozen=True)
class Settings:
    instance: Instance
    netns: str | None = None
    config: Path | None = None
    netconf: HostPort | None = None  # None: another server is in front of sysrepo
    users: Mapping[str, Path] = field(default_factory=dict)
    gnmi: HostPort | None = None
    gnmi_required: bool = True  # False: go on without gNMI if its port is taken
    gnmi_insecure: bool = False
    gnmi_names: Sequence[str] = ()
    system_sysrepo: bool = False
    max_psids: int = limits.DEFAULT_PSIDS
