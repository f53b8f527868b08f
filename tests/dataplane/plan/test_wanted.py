"""What is wanted for a configuration and a snapshot. No kernel is asked."""

from dataclasses import replace

import pytest

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.linux_routes import LinuxRoutes
from psid_agent.dataplane.kernel.routes import Owner
from psid_agent.dataplane.kernel.snapshot import Device, Hook, Links, Place, Snapshot
from psid_agent.dataplane.plan import compiled, validity, wanted
from psid_agent.dataplane.plan.tenant_routes import TenantRoutes
from psid_agent.model.addresses import Address
from psid_agent.validate import checking
from tests.rig.documents import document, policy
from tests.rig.packets import FAR, SOURCE

OWNER = Owner("abcdef0")
NAMES = "lo", "eth0", "eth1", "psid-abcdef0", "psid-abcdef0-in"
DEVICES = {
    n: Device(n, name, (f"alt-{name}",), mac=bytes([2] * 6)) for n, name in enumerate(NAMES, 1)
}


def plan(interfaces=({"name": "eth0"},), backend="xdp"):
    xml = document(
        dataplane={"backend": backend, "interface": list(interfaces)},
        srv6={"source_address": SOURCE},
        policy=policy("p", ["10.0.0.0/8"], [FAR]),
    )
    return compiled.of(checking.check(checking.parse(xml, "test")).config)


def of(chosen, devices=DEVICES, attached=None):
    found = wanted.of(
        chosen,
        Snapshot(Links(devices), attached=attached or {}),
        {},
        OWNER,
        TenantRoutes(LinuxRoutes()),
    )
    return {kind: objects() if callable(objects) else objects for kind, objects in found.items()}


def port(found):
    return layout.unpack("interface", found["interfaces"][layout.u32(2)])


def test_the_same_inputs_give_the_same_objects():
    assert of(plan()) == of(plan())


def test_a_node_with_none_of_its_interfaces_steers_nothing_and_has_no_slow_path():
    found = of(plan([{"name": "eth9"}]))
    assert not any(found[kind] for kind in ("slow path", "attachments", "steering routes", "rules"))
    assert all(
        of(plan())[kind] for kind in ("slow path", "attachments", "steering routes", "rules")
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_device_that_is_listed_under_two_names_is_an_edge_if_either_says_so(order):
    found = of(plan([{"name": "eth0"}, {"name": "alt-eth0", "role": "edge"}][::order]))
    assert port(found).is_edge
    assert Place(2, Hook.TC_EGRESS) in found["attachments"]


@pytest.mark.parametrize(
    ("attached", "is_tc"), [((), True), ((Hook.XDP,), False), ((Hook.XDP, Hook.TC), True)]
)
def test_the_old_backend_keeps_the_traffic_until_the_new_one_is_attached(attached, is_tc):
    found = of(plan(backend="kernel"), attached={Place(2, hook): hook for hook in attached})
    assert port(found).is_tc == is_tc


@pytest.mark.parametrize(
    ("legs", "is_valid"), [((), False), ((3,), False), ((2,), True), ((3, 2), True)]
)
def test_a_list_is_valid_while_a_leg_to_its_first_segment_has_a_carrier(legs, is_valid):
    links = Links(DEVICES | {3: replace(DEVICES[3], has_carrier=False)})
    snapshot = Snapshot(links, {Address.parse(FAR): frozenset(legs)})
    assert (not validity.faults(plan(), snapshot, frozenset())) == is_valid
