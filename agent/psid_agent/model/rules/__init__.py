"""The rules that go beyond types and references. The agent and the validator both run them.

Each `must` of the module repeats one of them, for controllers that have only the module.
"""

from collections.abc import Iterator

from psid_agent.model import limits
from psid_agent.model.config import Config
from psid_agent.model.findings import Finding, Refusal, Severity
from psid_agent.model.rules import (
    capacity,
    marking,
    mpls,
    policy,
    protection,
    services,
    srv6,
    stamp,
    steering,
)


def check(
    config: Config, since: Config | None = None, max_psids: int = limits.DEFAULT_PSIDS
) -> Iterator[Finding]:
    """Every error and warning. What is unchanged `since` a valid Config is not checked again."""
    yield from capacity.check(config, max_psids)
    yield from srv6.check(config, since)
    yield from mpls.check(config, since)
    yield from policy.check(config, since)
    yield from steering.check(config, since)
    yield from services.check(config, since)
    yield from marking.check(config)
    yield from protection.check(config)
    yield from stamp.check(config, since)


def enforce(
    config: Config, since: Config | None = None, max_psids: int = limits.DEFAULT_PSIDS
) -> list[Finding]:
    """Raise a Refusal if there are errors; otherwise return the warnings."""
    findings = list(check(config, since, max_psids))
    if errors := [finding for finding in findings if finding.severity is Severity.ERROR]:
        raise Refusal(errors)
    return findings
