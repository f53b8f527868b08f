"""Whose packet it is, on bonds, bridges, VLAN devices and VRFs, and as those change."""

from contextlib import contextmanager

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import ICMPv6PacketTooBig
from scapy.layers.l2 import Ether

from psid_agent.lab import readings
from tests.rig import packets, twins
from tests.rig.documents import policy
from tests.rig.traffic_cases import Case
from tests.rig.twins import DOT1Q, EAST, WEST
from tests.rig.waiting import eventually

SECONDS = 120
OUT = EAST["port"]
GLOBAL, RED = (OUT.segments(of_tenant)[-1] for of_tenant in (False, True))
BLUE = OUT.beyond(6, host=4)


class Router:
    def __init__(self, network, twin, backend):
        self.network, self.twin, self.backend = network, twin, backend
        self.native = "xdp-native" if backend == "xdp" else "tc"

    def serve(self, *interfaces, **more):
        """The eastern devices, and these: names, or entries."""
        names = [*(link.device for link in EAST.values()), *interfaces]
        entries = [{"name": each} if isinstance(each, str) else each for each in names]
        self.twin.configure(self.backend, entries, **more)

    def frames(self, case):
        (arrived,) = self.twin.exchange([case.burst])
        return [(wire, Ether(frame)) for wire, frame in arrived]

    def wires(self, service, west, east=OUT, **odd):
        """Where the packet itself comes out."""
        arrived = self.frames(Case(service, 6, west, east, odd))
        return [wire for wire, _ in arrived if wire.startswith("e-")]

    def steers(self, west):
        """The last segment of the policy that takes both families from `west`, or None."""
        found = self._last_segment(west, 4)
        assert found == self._last_segment(west, 6)
        return found

    def _last_segment(self, west, version):
        arrived = dict(self.frames(Case("into-srv6", version, west, OUT)))
        return arrived[OUT.wire][packets.SRH].addresses[0] if OUT.wire in arrived else None

    def served(self, name):
        """How the entry is attached, on which other devices, and for which tenant."""
        select = f"<dataplane><interface><name>{name}</name></interface></dataplane>"
        (entry,) = self.network.state("egress", select)["dataplane"]["interface"]
        return entry["attachment"], sorted(entry.get("served-on", [])), entry.get("active-tenant")

    def comes_to_serve(self, name, attachment, devices=(), tenant=None):
        eventually(lambda: self.served(name) == (attachment, list(devices), tenant), SECONDS)

    def comes_to_steer(self, west, segment):
        eventually(lambda: all(self._last_segment(west, v) == segment for v in (4, 6)), SECONDS)

    @contextmanager
    def counting(self):
        """Gives a dict that is filled at the end with what the PSID and the drop reasons gained."""

        def read():
            state = self.network.state(
                "egress", "<srv6><psid/><counters/></srv6><mpls><counters/></mpls>"
            )
            return readings.drops(state) | {"psid": readings.received(state)[twins.PSID].packets}

        before, gained = read(), {}
        yield gained
        gained |= {k: n - before.get(k, 0) for k, n in read().items() if n != before.get(k, 0)}

    @contextmanager
    def changed(self, do, undo):
        self.twin.node.ip(*do)
        try:
            yield
        finally:
            self.twin.node.ip(*undo)


@pytest.fixture(params=["xdp", "kernel"])
def router(network, edge, request):
    return Router(network, edge, request.param)


def test_a_bond_is_served_whichever_member_is_active(router):
    west, east = WEST["bond"], EAST["bond"]
    standby = west._replace(wire="w-member2")
    router.serve("w-bond")
    assert router.served("w-bond") == ("tc", [], None)
    assert (router.steers(west), router.steers(standby)) == (GLOBAL, None)

    def activating(member):
        return [f"link set {side}-bond type bond active_slave {side}-{member}" for side in "ew"]

    with router.changed(activating("member2"), activating("member1")):
        assert (router.steers(west), router.steers(standby)) == (None, GLOBAL)
        for service in ("into-srv6", "into-mpls", "end", "end-dt6", "swap"):
            assert router.wires(service, standby, east) == ["e-member2"], service


@pytest.mark.parametrize("kind", ["bond", "bridge"])
def test_a_listed_port_that_joins_a_bond_or_a_bridge_is_served_there_until_it_leaves(router, kind):
    port = WEST["port"]
    router.serve("w-port")
    assert router.served("w-port") == (router.native, [], None)
    joining = [
        f"link add joined address {twins.ROUTER_MAC} up type {kind}",
        "link set w-port down",
        "link set w-port master joined",
        "link set w-port up",
    ]
    with router.changed(joining, ["link delete joined", *twins.addressing(port)]):
        router.comes_to_serve("w-port", "tc", ["joined"])
        router.comes_to_steer(port, GLOBAL)
        eventually(lambda: router.wires("swap", port) == [OUT.wire], SECONDS)
    router.comes_to_serve("w-port", router.native)
    router.comes_to_steer(port, GLOBAL)


def test_a_trunk_s_entry_governs_its_vlans_but_for_those_in_a_vrf(router):
    router.serve("w-trunk")
    outside = ["w-trunk", "w-trunk.10", "w-trunk.20", "w-trunk.20.30"]
    assert router.served("w-trunk") == ("tc", outside, None)
    steered = [router.steers(WEST[kind]) for kind in ("vlan", "qinq", "vlan-in-vrf")]
    assert steered == [GLOBAL, GLOBAL, None]
    assert router.wires("route", WEST["vlan-in-vrf"], EAST["vrf"]) == ["e-site"]

    vlan = WEST["vlan"]
    assert router.wires("swap", vlan) == [OUT.wire]
    leaving = ["link set w-trunk.10 nomaster", *twins.addressing(vlan)]
    with router.changed(["link set w-trunk.10 master red"], leaving):
        router.comes_to_serve("w-trunk", "tc", [name for name in outside if name != vlan.device])
        router.comes_to_steer(vlan, None)
        eventually(lambda: not router.wires("swap", vlan), SECONDS)
    router.comes_to_steer(vlan, GLOBAL)


def test_a_vlan_of_a_core_trunk_can_be_an_edge_both_ways(router):
    router.serve("w-trunk", *({"name": name, "role": "edge"} for name in ("w-trunk.10", "w-bond")))
    with router.counting() as gained:
        for kind in ("vlan", "bond"):
            assert router.wires("end-dt6", WEST[kind], srh="psid") == []
            assert router.wires("end-dt6", WEST[kind], srh="psid", tag="priority") == []
            assert router.wires("swap", WEST[kind]) == []
            assert router.steers(WEST[kind]) == GLOBAL
            assert router.frames(Case("end", 6, WEST["qinq"], WEST[kind], {"srh": "psid"})) == []
            assert len(router.frames(Case("end", 6, WEST["qinq"], WEST[kind]))) == 1
        assert router.wires("end-dt6", WEST["qinq"], srh="psid") == [OUT.wire]
    assert gained == {"edge-ingress": 6, "edge-egress": 2, "psid": 1}


def test_a_tag_is_nobody_s_until_it_has_a_device(router):
    router.serve("w-port", "w-trunk", "w-bond", "w-bridge")
    tagged = {kind: link._replace(tags=(*link.tags, (DOT1Q, 999))) for kind, link in WEST.items()}
    with router.counting() as gained:
        for west in tagged.values():
            assert router.steers(west) is None
            assert router.wires("end-dt6", west, srh="psid") == []
    assert gained == {}

    parents = {"port": "w-port", "bond": "w-bond", "bridge": "w-bridge"}
    adding = [f"link add {p}.999 link {p} up type vlan id 999" for p in parents.values()]
    with router.changed(adding, [f"link delete {p}.999" for p in parents.values()]):
        for kind, parent in parents.items():
            router.comes_to_steer(tagged[kind], GLOBAL)
            router.comes_to_serve(parent, "tc", [parent, f"{parent}.999"])
            assert router.steers(WEST[kind]) == GLOBAL
    router.comes_to_serve("w-port", router.native)
    assert (router.steers(tagged["port"]), router.steers(WEST["port"])) == (None, GLOBAL)


def test_a_listed_vrf_serves_its_members_as_they_come_and_go(router):
    router.serve("red")
    assert router.served("red")[1:] == (["w-site", "w-trunk.40"], "red")
    steered = [router.steers(WEST[kind]) for kind in ("vrf", "vlan-in-vrf", "bond")]
    assert steered == [RED, RED, None]
    bond = WEST["bond"]
    leaving = ["link set w-bond nomaster", *twins.addressing(bond)]
    with router.changed(["link set w-bond master red"], leaving):
        router.comes_to_steer(bond, RED)
    router.comes_to_steer(bond, None)


def test_a_port_that_moves_to_another_vrf_has_that_tenant_s_routes_alone(router):
    site, prefixes = WEST["vrf"], [OUT.prefix(version, twins.OVER_SRV6) for version in (4, 6)]
    routes = [{"prefix": prefix, "policy": "blue"} for prefix in prefixes]
    blue = {"name": "blue", "table": 20, "route": routes}
    router.serve(
        "w-site",
        "w-trunk.40",
        tenant=[blue],
        policy=[policy("blue", [], [OUT.segments(False)[0], BLUE])],
    )
    assert router.served("w-site") == (router.native, [], "red")
    moving = [
        "link add blue up type vrf table 20",
        *(f"route add unreachable {everything} vrf blue" for everything in ("0/0", "::/0")),
        "link set w-site master blue",
    ]
    removing = ["link delete blue", "route del 0/0 table 20", "route del ::/0 table 20"]
    with router.changed(moving, [*removing, *twins.addressing(site)]):
        router.comes_to_serve("w-site", router.native, tenant="blue")
        router.comes_to_steer(site, BLUE)
        assert router.steers(WEST["vlan-in-vrf"]) == RED
        assert router.wires("into-srv6", site, EAST["bond"]) == []  # only red has that prefix
        assert router.wires("into-mpls", site) == []
        assert router.wires("route", site, EAST["vrf"]) == []
    router.comes_to_steer(site, RED)


def test_the_outer_header_is_not_routed_in_the_customer_s_vrf(router):
    site = WEST["vrf"]
    router.serve("w-site", "w-trunk.40")
    lure = f"{OUT.prefix(6)} via {site.address(6, 2)} vrf red"
    with router.changed([f"route add {lure}"], [f"route delete {lure}"]):
        for west in (site, WEST["vlan-in-vrf"]):
            assert [w for w, _ in router.frames(Case("into-srv6", 6, west, OUT))] == [OUT.wire]
            assert router.steers(west) == RED


@pytest.mark.parametrize("version", [4, 6])
def test_what_is_decapsulated_into_a_vrf_and_its_errors_stay_with_that_tenant(router, version):
    core, site = WEST["port"], EAST["vrf"]
    # The packets come from behind the western VRF link. Here a policy is the way back.
    way_back = {"prefix": WEST["vrf"].prefix(version), "policy": "back"}
    back = policy("back", [], OUT.segments(True))
    router.serve("w-port", route=[way_back], policy=[back])

    ((wire, _),) = router.frames(Case("end-dt46", version, core, site, {"destination": "router"}))
    assert wire == "local red"

    ((wire, frame),) = router.frames(
        Case("end-dt46", version, core, site, {"excess": 1, "df": True})
    )
    error = frame[packets.SRH].payload
    mtu = error[ICMP].nexthopmtu if isinstance(error, IP) else error[ICMPv6PacketTooBig].mtu
    assert (wire, frame[packets.SRH].addresses[0], mtu) == (OUT.wire, RED, site.mtu)
    assert error.src in {link.address(version, 1) for link in twins.LINKS if link.in_vrf}
