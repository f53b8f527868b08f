"""What is wrong with a configuration, and where."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from psid_agent.errors import PsidError
from psid_agent.model import ROOT


class Step(NamedTuple):
    """A node's name and, for a list or leaf-list, the key that selects an entry."""

    name: str
    key: str | None = None
    value: str = ""

    def __str__(self) -> str:
        if self.key is None:
            return self.name
        return f"{self.name}[{self.key}={xpath_literal(self.value)}]"


@dataclass(frozen=True, slots=True)
class NodePath:
    """The place of a node below the module's top container."""

    steps: tuple[Step, ...] = ()

    def __truediv__(self, name: str) -> "NodePath":
        return NodePath((*self.steps, Step(name)))

    def entry(self, name: str, key: str, value: object) -> "NodePath":
        """The entry of the list `name` with this key. A leaf-list's key is '.'."""
        return NodePath((*self.steps, Step(name, key, str(value))))

    def __str__(self) -> str:
        return "/".join([f"/{ROOT}", *map(str, self.steps)])


TOP = NodePath()
DATAPLANE = TOP / "dataplane"
SRV6 = TOP / "srv6"
MPLS = TOP / "mpls"
STAMP = TOP / "stamp"


def psid_path(psid: object) -> NodePath:
    return (MPLS if isinstance(psid, int) else SRV6).entry("psid", "id", psid)


def policy_path(policy: str) -> NodePath:
    return TOP.entry("policy", "name", policy)


def tenant_path(tenant: str) -> NodePath:
    return TOP.entry("tenant", "name", tenant)


def route_path(tenant: str, prefix: object) -> NodePath:
    return tenant_path(tenant).entry("route", "prefix", prefix)


def segment_list_path(policy: str, candidate_path: str, segment_list: str) -> NodePath:
    path = policy_path(policy).entry("candidate-path", "name", candidate_path)
    return path.entry("segment-list", "name", segment_list)


def xpath_literal(text: str) -> str:
    """An XPath 1.0 expression for `text`, which has no way to escape a quote."""
    if "'" not in text:
        return f"'{text}'"
    if '"' not in text:
        return f'"{text}"'
    return "concat('" + text.replace("'", "', \"'\", '") + "')"


class Severity(StrEnum):
    ERROR = "error"
    WARNING = "warning"


@dataclass(frozen=True, slots=True)
class Finding:
    path: NodePath
    message: str
    severity: Severity = Severity.ERROR

    def __str__(self) -> str:
        return f"{self.path}: {self.message}"


def warning(path: NodePath, message: str) -> Finding:
    return Finding(path, message, Severity.WARNING)


class Refusal(PsidError):
    """A configuration or request that was turned down whole."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        more = f" (and {len(findings) - 1} more)" if len(findings) > 1 else ""
        super().__init__(f"{findings[0]}{more}")
        self.findings = findings
