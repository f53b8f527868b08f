"""How an agent is started."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from psid_agent.instance import Instance
from psid_agent.model import limits
from psid_agent.settings import HostPort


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
    metrics: HostPort | None = None
    system_sysrepo: bool = False
    max_psids: int = limits.DEFAULT_PSIDS
    frr_dir: Path | None = None  # None: where FRR has its sockets by default
