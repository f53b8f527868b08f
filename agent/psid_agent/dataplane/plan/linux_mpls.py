"""What the kernel backend asks of Linux's own label switching."""

from collections.abc import Iterator, Mapping

from psid_agent.dataplane.kernel.mpls import LabelTarget
from psid_agent.dataplane.kernel.routes import LOOPBACK
from psid_agent.dataplane.kernel.snapshot import Links
from psid_agent.dataplane.kernel.sysctls import Sysctl
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.ports import Ports
from psid_agent.dataplane.plan.tenants import Tables
from psid_agent.model import labels
from psid_agent.model.config import Action, Backend, Mpls, Role

LabelRoutes = Mapping[int, LabelTarget]


@cached
def routes(
    backend: Backend, mpls: Mpls, policies: Policies, links: Links, faults: Faults
) -> LabelRoutes:
    return dict(_routes(mpls, policies, links, faults)) if backend is Backend.KERNEL else {}


@cached
def sysctls(
    wanted: LabelRoutes, ports: Ports, tables: Tables, links: Links
) -> Mapping[Sysctl, int]:
    if not wanted:
        return {}
    core = (n for n, p in ports.items() if p.interface.role is Role.CORE and n not in tables)
    # A tenant's device may have been a core port, and would still reach every label.
    inputs = dict.fromkeys(tables, 0) | dict.fromkeys((LOOPBACK, *core), 1)
    return {
        Sysctl("mpls/platform_labels"): min(1 << max(wanted).bit_length(), 2**20 - 1),
        **{Sysctl(f"mpls/conf/{links.devices[n].name}/input", n): on for n, on in inputs.items()},
    }


def _routes(
    mpls: Mpls, policies: Policies, links: Links, faults: Faults
) -> Iterator[tuple[int, LabelTarget]]:
    own = labels.local(mpls.local_label, {name: each.config for name, each in policies.items()})
    yield from ((label, LabelTarget()) for label, psid in mpls.psid.items() if not psid.learned)
    # Each label, with the stack that replaces it.
    stacks = [(label, [label]) for label, e in own.items() if e.action is not Action.BINDING]
    for policy in policies.values():
        if isinstance(label := policy.config.binding_sid, int):
            stacks += [(label, labels.stack(each.config)) for each in policy.active(faults)[1]]
    for label, stack in stacks:
        hop, pushed = labels.leaving(stack, own)
        if hop is None:
            yield label, LabelTarget()
        elif device := links.named(hop.interface):
            yield label, LabelTarget(device.index, hop.address, tuple(pushed))
