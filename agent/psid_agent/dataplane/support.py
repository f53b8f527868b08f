"""What this kernel cannot do is refused at commit, by name."""

from collections.abc import Iterator

from psid_agent.dataplane import linux_mpls
from psid_agent.model.config import Backend, Config, Role
from psid_agent.model.findings import DATAPLANE, MPLS, SRV6, Finding, NodePath
from psid_agent.runtime import host


def unsupported(config: Config) -> Iterator[Finding]:
    if host.kernel_version() < host.FULL_KERNEL:
        for path, feature in _needing_a_full_kernel(config):
            yield Finding(path, f"{feature} needs Linux 6.6 or later, and this is {host.RELEASE}")
    if (
        config.dataplane.backend is Backend.KERNEL
        and linux_mpls.is_used(config)
        and not linux_mpls.is_available()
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
    if linux_mpls.is_used(config):
        yield MPLS, "SR-MPLS"
    for sid in config.srv6.local_sid.values():
        if sid.next_hop or sid.table:
            yield SRV6.entry("local-sid", "sid", sid.sid), "a next-hop or a table"
