"""Turns tenants and their interfaces into table entries."""

from collections.abc import Iterator, Mapping

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.snapshot import Device, Links
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.endpoint import LocalSids
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.dataplane.plan.ports import Ports
from psid_agent.dataplane.plan.switching import LocalLabels
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Tenant

Tenants = Mapping[str, Tenant]
Tables = Mapping[int, int]  # by a device's index, the table of the tenant that it belongs to
OwnPrefixes = Mapping[tuple[int, Prefix], bytes]  # the subnets and addresses in each table

LOCAL, LEFT_TO_LINUX = map(
    layout.u32, (layout.constants.LOCAL_ADDRESS, layout.constants.CONNECTED_SUBNET)
)
# For a node with no address of the family: RFC 7600's dummy, and the discard prefix.
_NO_ADDRESS = {32: Address.parse("192.0.0.8"), 128: Address.parse("100::1")}


@cached
def of_devices(tenants: Tenants, ports: Ports, links: Links) -> Tables:
    taken = {tenant.table for tenant in tenants.values()}
    by_vrf = {index: links.table_of(device) for index, device in links.devices.items()}
    named = ((index, port.interface.tenant) for index, port in ports.items())
    return {
        **{index: table for index, table in by_vrf.items() if table in taken},
        **{index: tenants[name].table for index, name in named if name},
    }


@cached
def steering_entries(policies: Policies, tables: Tables, ports: Ports, links: Links) -> Entries:
    """For the packets of no tenant. What a VRF has counts only where such packets come from it."""
    visible = [
        device
        for index, device in links.devices.items()
        if not links.table_of(device) or (index in ports and index not in tables)
    ]
    subnets = (s for device in visible if device.index not in tables for s in device.subnets)
    return {
        **{layout.prefix_key(subnet): LEFT_TO_LINUX for subnet in subnets},
        **{prefix: layout.u32(p.id) for p in policies.values() for prefix in p.prefixes},
        **{layout.prefix_key(host): LOCAL for device in visible for host in _hosts(device)},
    }


@cached
def own_prefixes(tables: Tables, links: Links) -> OwnPrefixes:
    devices = links.devices.items()
    return {
        **{(tables[n], s): LEFT_TO_LINUX for n, d in devices if n in tables for s in d.subnets},
        **{(t, host): LOCAL for _, d in devices if (t := links.table_of(d)) for host in _hosts(d)},
    }


@cached
def table_entries(
    tenants: Tenants, local_sids: LocalSids, local_labels: LocalLabels, tables: Tables, links: Links
) -> Entries:
    used = {each.table for each in local_sids.values()} | {
        each.table for each in local_labels.values()
    }
    vrfs = {device.table: device for device in links.devices.values() if device.table}
    members = {
        table: links.devices[index]
        for index, table in tables.items()
        if links.devices[index].subnets
    }
    entries, taken = {}, {tenant.table for tenant in tenants.values()}
    for table in filter(None, used):
        vrf = vrfs.get(table)
        icmp = icmp_sources(links, members.get(table), table if vrf else 0)
        fields = {"vrf": vrf.index, "mac": vrf.mac} if vrf else {}
        entries[layout.u32(table)] = layout.pack(
            "table", icmp=icmp, is_tenant=table in taken, **fields
        )
    return entries


def icmp_sources(links: Links, device: Device | None, vrf_table: int) -> dict[str, object]:
    """The fields of a `struct icmp_sources`."""
    ipv4, ipv6 = (
        layout.address(links.source_address(device, vrf_table, bits) or fallback)
        for bits, fallback in _NO_ADDRESS.items()
    )
    return {"ipv4": ipv4, "ipv6": ipv6}


def _hosts(device: Device) -> Iterator[Prefix]:
    return map(Prefix.host, (*device.addresses, *device.broadcasts))
