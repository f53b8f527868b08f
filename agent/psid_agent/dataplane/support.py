"""What this kernel cannot do is refused at commit, by name."""

from collections.abc import Iterator

from psid_agent.dataplane.kernel import mpls
from psid_agent.model.config import Backend, Config, Role
from psid_agent.model.findings import DATAPLANE, MPLS, SRV6, TOP, Finding, NodePath, Refusal
from psid_agent.runtime import host


def require(config: Config) -> None:
    if findings := list(_unsupported(config)):
        raise Refusal(findings)


def _unsupported(config: Config) -> Iterator[Finding]:
    if host.kernel_version() < host.FULL_KERNEL:
        for path, feature in _needing_a_full_kernel(config):
            yield Finding(path, f"{feature} needs Linux 6.6 or later, and this is {host.RELEASE}")
    if (
        config.dataplane.backend is Backend.KERNEL
        and _uses_mpls(config)
        and not mpls.is_available()
    ):
        yield Finding(
            MPLS,
            "the kernel backend uses Linux's own MPLS routes, and this kernel has none: "
            "load the module mpls_router, or use backend xdp",
        )


def _needing_a_full_kernel(config: Config) -> Iterator[tuple[NodePath, str]]:
    if config.dataplane.backend is Backend.KERNEL:
        yield DATAPLANE / "backend", "the kernel backend"
    for interface in config.dataplane.interface.values():
        if interface.role is Role.EDGE:
            yield DATAPLANE.entry("interface", "name", interface.name) / "role", "an edge interface"
    for name in config.tenant:
        yield TOP.entry("tenant", "name", name), "a tenant"
    if _uses_mpls(config):
        yield MPLS, "SR-MPLS"
    for sid in config.srv6.local_sid.values():
        if sid.next_hop or sid.table:
            yield SRV6.entry("local-sid", "sid", sid.sid), "a next-hop or a table"


def _uses_mpls(config: Config) -> bool:
    has_labels = bool(config.mpls.local_label or config.mpls.psid)
    return has_labels or any(policy.is_mpls for policy in config.policy.values())
