"""The network of examples/frr. Its routers run FRR, and no agent until a test starts one."""

from psid_agent import shipped
from psid_agent.lab import agents, flow, topologies
from psid_agent.lab.network import Lab
from tests.rig import frr

EXAMPLE = shipped.EXAMPLES / "frr"
TABLES = {"red": 10, "blue": 20}
ENDS, MIDDLES = ("headend", "egress"), ("north", "south")


def core(lab):
    """The headend and the egress, joined through north and through south, with no routes."""
    topologies.diamond_routers(lab)
    for middle in MIDDLES:
        lab.link(lab["headend"], lab[middle])
        lab.link(lab[middle], lab["egress"])
    for name in (*ENDS, *MIDDLES):
        lab[name].ip("link add sr0 up type bridge")  # isisd's SIDs need a device of this name


def add_sites(lab):
    """Each tenant has the host NAME1 at the headend and NAME2 at the egress, in the same subnets."""
    subnets = topologies.CLIENT_SUBNETS, topologies.SERVER_SUBNETS
    for site, name, own in zip("12", ENDS, subnets, strict=True):
        router = lab[name]
        router.sysctl("vrf/strict_mode", 1)
        router.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
        for tenant, table in TABLES.items():
            host = lab.host(tenant + site)
            lab.attach(host, router, own, [10])
            router.ip(
                f"link add {tenant} up type vrf table {table}",
                f"link set {router.port(host)} master {tenant}",
                f"address replace {router.link_local}/64 dev {router.port(host)}",
            )


def routers(lab, with_bgp):
    """FRR for each node, not started yet."""
    return {
        name: frr.Frr(
            lab[name],
            EXAMPLE / f"{name}.conf",
            ["isisd", "bgpd"] if with_bgp and name in ENDS else ["isisd"],
        )
        for name in (*ENDS, *MIDDLES)
    }


def start():
    """The whole VPN, with FRR alone. It needs a kernel with VRFs and SRv6 routes."""
    lab = Lab()
    core(lab)
    add_sites(lab)
    started = routers(lab, with_bgp=True)
    frr.start_all(started.values())
    agents._START_SECONDS = flow._LONGEST_SECONDS = 600  # under emulation
    return lab, started
