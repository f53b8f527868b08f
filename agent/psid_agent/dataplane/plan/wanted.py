"""All that the kernel should hold, by the kind of object."""

from collections.abc import Mapping

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.routes import Owner, Route, Target
from psid_agent.dataplane.kernel.snapshot import Snapshot
from psid_agent.dataplane.kernel.sysctls import Sysctl
from psid_agent.dataplane.plan import (
    adjacency,
    endpoint,
    headend,
    interfaces,
    learned_sids,
    linux_mpls,
    own_traffic,
    path_mtu,
    ports,
    prefix_filter,
    reflector,
    refusals,
    routes,
    switching,
    tenants,
    validity,
)
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.compiled import Plan
from psid_agent.dataplane.plan.headend import Faults, Policies
from psid_agent.dataplane.plan.interfaces import SlowPath
from psid_agent.dataplane.plan.memberships import Memberships
from psid_agent.dataplane.plan.tenant_routes import TenantRoutes
from psid_agent.dataplane.reconciler import Wanted
from psid_agent.model.config import Backend

# A change of route must act within 20 ms, and the kernel's tick can come late.
CACHE_NANOSECONDS = 12_000_000


def of(
    plan: Plan, snapshot: Snapshot, faults: Faults, owner: Owner, steered: TenantRoutes
) -> Wanted:
    """`steered` is brought up to date on the way."""
    policies, links, dataplane = plan.policies, snapshot.links, plan.config.dataplane
    srv6, mpls = plan.config.srv6, plan.config.mpls
    slow = interfaces.slow_path_of(dataplane, links, owner)
    labels = switching.local_label_entries(mpls.local_label, switching.learned(mpls.psid), policies)
    label_routes = linux_mpls.routes(dataplane.backend, mpls, policies, links, faults)
    served = ports.served(dataplane, links)
    tables = tenants.of_devices(plan.config.tenant, served, links)
    steered.follow(plan, faults, tenants.own_prefixes(tables, links))

    def steering_routes() -> Mapping[Route, Target]:
        """Last, since there may be many and a failover changes them."""
        room = own_traffic.room(policies, faults, validity.link_mtus(plan, snapshot))
        return own_traffic.steering_routes(policies, room, snapshot.sources, links, slow, owner)

    local_sids = learned_sids.entries(
        endpoint.local_sid_entries(srv6.local_sid, srv6.locator, policies),
        learned_sids.of(srv6, snapshot.sids),
    )
    steering = tenants.steering_entries(policies, tables, served, links)
    settings = layout.pack(
        "settings",
        sids=endpoint.sid_block(local_sids),
        psids=endpoint.psid_block(srv6.psid),
        steered=prefix_filter.of(steering),
        source=layout.address(srv6.source_address) if srv6.source_address else {},
        slow_path=slow.near.index if slow else 0,
        slow_path_hook=slow.far.index if slow else 0,
        adjacency_table=owner.adjacency_table,
        netns=links.netns,
        tai_offset=snapshot.clock.tai_offset,
        error_estimate=snapshot.clock.error_estimate,
        own_ipv4=endpoint.own_ipv4(links),
        shifts_csids=endpoint.shifts_csids(srv6.local_sid),
        flow_salt=snapshot.clock.boot & 0xFFFFFFFF,
        cache_ticks=max(CACHE_NANOSECONDS // snapshot.clock.tick, 1),
        has_label_rules=links.has_label_rules,
        has_marking=bool(plan.memberships.periods),
        has_groups=bool(plan.memberships.selectors),
        p_flag=srv6.p_flag_mask,
        p_flag_processing=srv6.p_flag_processing,
        intermediate=srv6.intermediate_processing,
        runs_mpls=bool(labels or mpls.psid),
        mpls_intermediate=mpls.intermediate_processing,
        switches_labels=dataplane.backend is Backend.XDP,
        has_probes=bool(plan.sessions.by_names),
        has_two_way=bool(plan.config.stamp.reflector or plan.sessions.two_way_keys),
        **reflector.settings(plan.config.stamp.reflector),
    )
    return {
        "slow path": {owner.name: True} if served else {},
        "marking_periods": _marking_keys(policies, plan.memberships),
        "selectors": _selector_keys(plan.memberships),
        "windows": _window_keys(plan.memberships),
        "window_chunks": _chunk_keys(plan.memberships),
        "numbers": headend.number_keys(policies),
        "memberships": plan.memberships.entries,
        "probe_states": plan.sessions.state_entries,
        "probe_statistics": plan.sessions.probe_entries,
        "two_way_statistics": plan.sessions.two_way_keys,
        "probes": plan.sessions.probe_entries,
        "srv6_psids": srv6.psid,
        "mpls_psids": switching.psid_keys(mpls.psid),
        "list_counters": headend.counter_keys(policies),
        "path_mtus": path_mtu.keys(policies),
        "quotable_paths": steered.services.quotable.entries,
        "encapsulations": steered.services.encapsulations.entries,
        "policies": steered.services.policies.entries,
        "return_lists": plan.returns.entries,
        "return_paths": reflector.return_paths(plan.returns, faults),
        "allowed_senders": reflector.allowed(plan.config.stamp.reflector),
        "adjacency routes": adjacency.routes(
            adjacency.next_hops(srv6.local_sid, mpls.local_label), links, owner
        ),
        "sid_space": endpoint.sid_space_entries(
            dataplane, srv6.sid_block, srv6.local_sid, srv6.locator, policies, links
        ),
        "local_sids": local_sids,
        "local_labels": labels,
        "steering": steering,
        "tables": tenants.table_entries(
            plan.config.tenant, srv6.local_sid, mpls.local_label, tables, links
        ),
        "refusals": refusals.entries(served, tables, links),
        "tenant_routes": steered.entries,
        "settings": {layout.u32(0): settings},
        "sysctls": _sysctls(slow, linux_mpls.sysctls(label_routes, served, tables, links)),
        "MPLS routes": label_routes,
        "interfaces": interfaces.entries(served, tables, links, snapshot.attached),
        "attachments": interfaces.attachments(served, slow),
        "copy_targets": interfaces.copy_targets(slow, snapshot.attached),
        "offloads": interfaces.offloads(slow),
        "SID routes": routes.for_sids(srv6.local_sid, srv6.locator, owner),
        "steering routes": steering_routes,
        "rules": own_traffic.rules(policies, slow, owner),
    }


@cached
def _marking_keys(policies: Policies, received: Memberships) -> Mapping[bytes, None]:
    sent = (each.periods for p in policies.values() for each in p.all_lists() if each.periods)
    return dict.fromkeys(map(layout.u64, (*sent, *received.periods.values())))


@cached
def _selector_keys(received: Memberships) -> Mapping[bytes, None]:
    return dict.fromkeys(map(layout.u64, received.selectors))


@cached
def _window_keys(received: Memberships) -> Mapping[bytes, None]:
    return dict.fromkeys(map(layout.u64, received.lossless))


@cached
def _chunk_keys(received: Memberships) -> Mapping[bytes, None]:
    chunks = range(layout.constants.WINDOW_CHUNKS)
    return {layout.u64(key ^ chunk): None for key in received.lossless for chunk in chunks}


@cached
def _sysctls(slow: SlowPath | None, for_mpls: Mapping[Sysctl, int]) -> Mapping[Sysctl, int]:
    forwarding = {
        Sysctl(f"{family}/conf/{slow.far.name}/forwarding", slow.far.index, is_optional=True): 1
        for family in ("ipv4", "ipv6")
        if slow
    }
    return {**forwarding, **for_mpls}
