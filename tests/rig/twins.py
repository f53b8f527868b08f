"""One router with every kind of interface, built once with Linux's routes and once with the agent.

Packets come in on a western link and leave on an eastern one. The far end of each cable is a device
of the same name in a node of its own.
"""

from typing import NamedTuple

from tests.rig import guest_wires
from tests.rig.documents import policy, psids, sid

ROUTER_MAC, TABLE = "02:00:00:00:ee:01", 10
LOCATOR, SOURCE, PSID = "2001:db8:c::/48", "2001:db8:c::1", "2001:db8:c:f001::"
END, END_PSP, END_DT6, END_DT46 = (f"2001:db8:c:{n}::" for n in ("1", "2", "e006", "e000"))
CSID_LOCATOR = "fc00:0:c::/48"
OWN_LABEL, PSID_LABEL = 100, 15100
SWAP, POP, BINDING, SWAPPED = 200, 300, 400, 500  # plus the number of a link
ROUTED, OVER_SRV6, OVER_MPLS = 0, 1, 2
SRV6_OVERHEAD, MPLS_OVERHEAD = 80, 8
DOT1Q, DOT1AD = 0x8100, 0x88A8


class Link(NamedTuple):
    number: int
    kind: str
    device: str
    wire: str
    tags: tuple = ()
    in_vrf: bool = False

    @property
    def mtu(self):
        """No two eastern links have the same."""
        return 1400 + 8 * self.number if self.number < 10 else 1900

    @property
    def peer_mac(self):
        return f"02:00:00:00:ff:{self.number:02x}"

    def address(self, version, host):
        """The router is 1, and its neighbour is 2."""
        n = self.number
        return f"172.16.{n}.{host}" if version == 4 else f"2001:db8:ee:{n}::{host}"

    def beyond(self, version, way=ROUTED, host=0):
        """An address behind the neighbour."""
        n = 100 * way + self.number
        return f"10.{n}.0.{host}" if version == 4 else f"fd00:{n}::{host}"

    def prefix(self, version, way=ROUTED):
        return f"{self.beyond(version, way)}/{16 if version == 4 else 32}"

    def segments(self, of_tenant):
        return [self.beyond(6, host=1), self.beyond(6, host=3 if of_tenant else 2)]

    def labels(self, of_tenant):
        return [SWAPPED + self.number, 15003 if of_tenant else 15002]

    @property
    def end_x(self):
        return f"2001:db8:c:a{self.number}::"

    @property
    def binding_sid(self):
        return f"2001:db8:c:b{self.number}::"


def _links(side, first):
    trunk = f"{side}-trunk"
    kinds = [
        ("port", f"{side}-port", f"{side}-port"),
        ("vlan", f"{trunk}.10", trunk, ((DOT1Q, 10),)),
        ("qinq", f"{trunk}.20.30", trunk, ((DOT1AD, 20), (DOT1Q, 30))),
        ("bond", f"{side}-bond", f"{side}-member1"),
        ("bridge", f"{side}-bridge", f"{side}-leg"),
        ("vrf", f"{side}-site", f"{side}-site", (), True),
        ("vlan-in-vrf", f"{trunk}.40", trunk, ((DOT1Q, 40),), True),
    ]
    return {kind[0]: Link(number, *kind) for number, kind in enumerate(kinds, first)}


EAST, WEST = _links("e", 1), _links("w", 11)
LINKS = [*EAST.values(), *WEST.values()]
CORE = [link for link in EAST.values() if not link.in_vrf]


class Twin:
    def __init__(self, network, node):
        self.node, self._network = node, network
        self.far = network.lab.host(f"{node.name}-wires")
        self.far.sysctl("ipv6/conf/default/disable_ipv6", 1)
        node.ip(f"link add red type vrf table {TABLE}", "link set red up")
        for family in (
            "-4",
            "-6",
        ):  # as Linux's guide to VRFs has it, or they see all local addresses
            node.run(
                "ip",
                family,
                "-batch",
                "-",
                text="rule add pref 2000 table local\nrule del pref 0\n",
            )
        node.ip(*_devices("e", self.far.netns), *_devices("w", self.far.netns))
        self.far.ip(*(f"link set {side}-{name} up" for side in "ew" for name in _CABLES))
        for name in ("e-port", "e-site", "w-port", "w-site"):  # or they take no frames from XDP
            self.far.run("ethtool", "-K", name, "gro", "on")
        node.ip(*(command for link in LINKS for command in addressing(link)))
        node.ip(*(f"route add unreachable {everything} vrf red" for everything in ("0/0", "::/0")))
        for name, value in _UNLIMITED_ERRORS.items():
            node.sysctl(name, value)
        self._wires = network.guest(guest_wires.Wires, self.far, node, ["", "red"])

    def configure(self, backend, interfaces, **more):
        """`more` has further entries for `policy`, `tenant` and red's `route`."""
        members = configuration()
        members["tenant"][0]["route"] += more.pop("route", [])
        members |= {name: members[name] + entries for name, entries in more.items()}
        self._network.configure(self.node.name, backend, interfaces, **members)

    def exchange(self, bursts):
        """For each pair of a wire and its frames, the pairs of a wire and a frame that came of it."""
        return self._wires.exchange(bursts)


_CABLES = "port", "trunk", "member1", "member2", "leg", "site"
_UNLIMITED_ERRORS = {"ipv4/icmp_ratemask": 0, "ipv6/icmp/ratemask": "\n"}


def _devices(side, far):
    own = f"address {ROUTER_MAC} mtu 2000"
    for name in _CABLES:
        yield f"link add {side}-{name} {own} type veth peer {side}-{name} mtu 2000 netns {far}"
    yield f"link add {side}-bond {own} type bond mode active-backup"
    yield f"link add {side}-bridge {own} type bridge mcast_snooping 0"
    for name, master in (("member1", "bond"), ("member2", "bond"), ("leg", "bridge")):
        yield f"link set {side}-{name} master {side}-{master}"
        yield f"link set {side}-{name} up"
    trunk = f"{side}-trunk"
    yield f"link set {trunk} up"
    yield f"link add {trunk}.20 link {trunk} up type vlan proto 802.1ad id 20"
    for parent, vlan in ((trunk, 10), (trunk, 40), (f"{trunk}.20", 30)):
        yield f"link add {parent}.{vlan} link {parent} type vlan id {vlan}"


def addressing(link):
    device, vrf = f"dev {link.device}", "vrf red" * link.in_vrf
    yield f"link set {device} mtu {link.mtu} {'master red' * link.in_vrf} up"
    for version, length in ((4, 24), (6, 64)):
        peer = link.address(version, 2)
        yield f"address replace {link.address(version, 1)}/{length} {device}"
        yield f"neighbour replace {peer} lladdr {link.peer_mac} {device}"
        yield f"route replace {link.prefix(version)} via {peer} {device} {vrf}"
    if not link.in_vrf:
        yield f"route replace fc00:0:{link.number}::/48 via {link.address(6, 2)} {device}"


def configuration():
    """The agent's, but for its interfaces."""
    policies, routes, labels = [], [], [{"label": OWN_LABEL, "action": "pop"}]
    sids = [
        sid(END, "end"),
        sid(END_PSP, "end", flavor="psp"),
        sid(END_DT6, "end-dt6"),
        sid(END_DT46, "end-dt46", table=TABLE),
        sid(CSID_LOCATOR.partition("/")[0], "end", flavor="next-csid", locator="csid"),
    ]
    for link in CORE:
        n, hop = link.number, {"interface": link.device, "address": link.address(6, 2)}
        sids.append(sid(link.end_x, "end-x", next_hop=hop))
        labels.append({"label": POP + n, "action": "pop", "next_hop": hop})
        labels += [
            {"label": label + n, "action": "swap", "out_label": SWAPPED + n, "next_hop": hop}
            for label in (SWAP, SWAPPED)
        ]
        for of_tenant in (False, True):
            first, psid = link.labels(of_tenant)
            ways = (
                (OVER_SRV6, link.binding_sid, link.segments(of_tenant), None),
                (OVER_MPLS, BINDING + n, [first], psid),
            )
            for way, binding, *path in ways:
                name, prefixes = f"{n}-{way}-{of_tenant}", [link.prefix(v, way) for v in (4, 6)]
                if of_tenant:
                    policies.append(policy(name, [], *path))
                    routes += [{"prefix": prefix, "policy": name} for prefix in prefixes]
                else:
                    policies.append(policy(name, prefixes, *path) | {"binding_sid": binding})
    compressed = {"name": "csid", "prefix": CSID_LOCATOR, "block_length": 32}
    return {
        "srv6": {
            "source_address": SOURCE,
            "p_flag_processing": True,
            "locator": [{"name": "main", "prefix": LOCATOR}, compressed],
            "local_sid": sids,
            "psid": psids(PSID),
        },
        "mpls": {"local_label": labels, "psid": psids(PSID_LABEL)},
        "policy": policies,
        "tenant": [{"name": "red", "table": TABLE, "route": routes}],
    }


def add_linux_routes(node):
    """The same in Linux's words."""
    settings = {"vrf/strict_mode": 1, "mpls/platform_labels": 16384, "mpls/ip_ttl_propagate": 0}
    inputs = ["lo", *(link.device for link in LINKS if not link.in_vrf)]
    for name, value in (settings | {f"mpls/conf/{each}/input": 1 for each in inputs}).items():
        node.sysctl(name, value)
    actions = {
        END: "End",
        END_PSP: "End flavors psp",
        END_DT6: "End.DT6 table main",
        END_DT46: f"End.DT46 vrftable {TABLE}",
        CSID_LOCATOR: "End flavors next-csid lblen 32 nflen 16",
    }
    labels = [f"{OWN_LABEL} dev lo", f"{PSID_LABEL} dev lo"]
    for link in CORE:
        n, via = link.number, f"via inet6 {link.address(6, 2)} dev {link.device}"
        actions[link.end_x] = f"End.X nh6 {link.address(6, 2)}"
        actions[link.binding_sid] = f"End.B6.Encaps srh segs {','.join(link.segments(False))}"
        labels += [f"{POP + n} {via}", f"{SWAP + n} as {SWAPPED + n} {via}"]
        labels.append(f"{BINDING + n} as {'/'.join(map(str, link.labels(False)))} {via}")
    node.ip(
        f"sr tunsrc set {SOURCE}",
        f"route add unreachable {LOCATOR}",
        *(f"route add {to} encap seg6local action {do} dev w-port" for to, do in actions.items()),
        *_linux_headend(of_tenant=False),
        *_linux_headend(of_tenant=True),
        # End.DT6 takes the router's own addresses for neighbours', and would give up on them later.
        *(f"neighbour add {e.address(6, 1)} lladdr {e.peer_mac} dev {e.device}" for e in CORE),
        # Linux routes a Packet Too Big in the VRF of the way out, which for a policy is none.
        *(
            f"route add {link.prefix(6)} via {link.address(6, 2)} dev {link.device}"
            for link in WEST.values()
            if link.in_vrf
        ),
    )
    node.run("ip", "-M", "-batch", "-", text="".join(f"route add {each}\n" for each in labels))
    node.run("ip", "-6", "-batch", "-", text="".join(f"{_tunnel_rule(n)}\n" for n in (0, 1)))


def _tunnel_rule(number):
    return f"rule add iif tunnel{number}-end lookup {100 + number}"


def _linux_headend(of_tenant):
    """A seg6 route checks no TTL and no size, so packets are first forwarded to it over a veth.

    That is RFC 2473's tunnel: a link with an MTU, which is one hop long.
    """
    n, vrf = int(of_tenant), "vrf red" * of_tenant
    tunnel, own = f"tunnel{n}", f"address {ROUTER_MAC} mtu 2000"
    yield f"link add {tunnel} {own} arp off up type veth peer {tunnel}-end {own}"
    yield f"link set {tunnel}-end up"
    yield _tunnel_rule(n)
    for link in CORE:
        segments, labels = link.segments(of_tenant), "/".join(map(str, link.labels(of_tenant)))
        for version in (4, 6):
            srv6, mpls = link.prefix(version, OVER_SRV6), link.prefix(version, OVER_MPLS)
            via = f"via {link.address(version, 2)} dev {link.device}"
            encap = f"encap seg6 mode encap segs {','.join(segments)}"
            yield f"route add {srv6} dev {tunnel} mtu lock {link.mtu - SRV6_OVERHEAD} {vrf}"
            yield f"route add {srv6} {encap} dev {link.device} table {100 + n}"
            yield f"route add {mpls} encap mpls {labels} ttl 255 {via} {vrf}"
