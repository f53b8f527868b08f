"""Two ends, joined through north and through south, in either data plane."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from psid_agent.lab import agents, collector, topologies
from psid_agent.lab.cable import Cable
from psid_agent.lab.flow import Flow
from psid_agent.model import documents
from tests.rig.documents import document, path, psids, segment_list, sid
from tests.rig.operations import call

WAYS = "north", "south"
FAR = {"headend": "egress", "egress": "headend"}
SERVER = "198.51.100.10"

_ETH_P_ALL = 3
_STEERED = {"headend": topologies.SERVER_SUBNETS, "egress": topologies.CLIENT_SUBNETS}


def address(node, function):
    return f"{topologies.LOCATORS[_PLACES[node]].partition('::')[0]}:{function}"


_PLACES = dict(zip(("headend", *WAYS, "egress"), topologies.LOCATORS, strict=True))


class Srv6:
    name = "srv6"

    def psid(self, owner, way, alternate=False):
        return address(owner, f"f0{alternate:d}{WAYS.index(way) + 1}::")

    def segments(self, start, way):
        return [address(way, "1::"), address(FAR[start], "e000::")]

    def reflector(self, node):
        return address(node, "75f::")

    def binding(self, node):
        return address(node, "b51d::")

    def table(self, node, lab, timestamp):
        own = [sid(address(node, "1::"), "end"), sid(address(node, "e000::"), "end-dt46")]
        own.append(sid(self.reflector(node), "end-tsf", timestamp=timestamp))
        return {"p_flag_processing": True, "source_address": address(node, ":1"), "local_sid": own}


class Mpls:
    name = "mpls"

    def psid(self, owner, way, alternate=False):
        return 20_000 + 100 * (owner == "egress") + 10 * alternate + WAYS.index(way)

    def segments(self, start, way):
        return [30_000 + WAYS.index(way)]

    def reflector(self, node):
        return 31_000

    def binding(self, node):
        return 32_000

    def table(self, node, lab, timestamp):
        def swap(label, out, peer):
            hop = {"interface": f"to-{peer}", "address": lab[peer].link_local}
            return {"label": label, "action": "swap", "out_label": out, "next_hop": hop}

        own = {"headend": 16_001, "egress": 16_004}
        if node in WAYS:
            return {"local_label": [swap(label, label, end) for end, label in own.items()]}
        return {
            "local_label": [
                {"label": own[node], "action": "pop"},
                {"label": self.reflector(node), "action": "timestamp", "timestamp": timestamp},
                *(swap(*self.segments(node, way), own[FAR[node]], way) for way in WAYS),
            ]
        }


def copy_frames(direction, count, containing):
    """The next frames with these bytes in them that enter a cable, whether or not it is cut."""
    with direction.middle.inside(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.bind((direction.entry, _ETH_P_ALL))
        tap.settimeout(10)
        frames = []
        while len(frames) < count:
            frame, (_, _, kind, *_) = tap.recvfrom(4096)
            if kind != socket.PACKET_OUTGOING and containing in frame:
                frames.append(frame)
        return frames


def inject(direction, frames):
    """Send frames out of a cable's far end."""
    with direction.middle.inside(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
        out.bind((direction.out, 0))
        for frame in frames:
            out.send(frame)


class Diamond(ExitStack):
    """With `cables`, the links from north and south to the egress can be impaired."""

    def __init__(self, lab, cables=True):
        super().__init__()
        self.lab, self.plane, self.backend, self.cables = lab, Srv6(), "xdp", {}
        headend, *middle, egress = topologies.diamond_routers(lab)
        for node in middle:
            lab.link(headend, node)
            if cables:
                self.cables[node.name] = self.enter_context(Cable(lab, node, egress))
            else:
                lab.link(node, egress)
        topologies.add_hosts(lab)
        for node in (headend, *middle, egress):  # so that a cut is all that a cut changes
            for peer in (each for each in node.neighbours if each.is_router):
                node.ip(
                    f"neighbour replace {peer.link_local} lladdr {peer.mac(node)} dev {node.port(peer)}"
                )
        self.agents = {name: lab.agent(lab[name]) for name in _PLACES}
        self.agents["headend"].options += [collector.LISTEN]
        agents.start_all(list(self.agents.values()))

    def reset(self, plane, backend):
        self.plane, self.backend = plane, backend
        for cable in self.cables.values():
            cable.forward.restore()
            cable.backward.restore()
        with ThreadPoolExecutor() as pool:
            list(pool.map(self.configure, self.agents))

    def configure(self, node, marking=None, timestamp=None, **members):
        """Replace a node's configuration. Each end owns a PSID for each way, and transit learns them."""
        pool = "srgb" if self.plane.name == "mpls" else None
        owner, learned = (node, None) if node in FAR else ("egress", True)
        table = self.plane.table(node, self.lab, timestamp)
        table["intermediate_processing"] = bool(learned)
        table["psid"] = [
            entry
            for way in WAYS
            for entry in (
                *psids(self.plane.psid(owner, way), **self.marked(owner, way, marking)),
                *psids(self.plane.psid(owner, way, alternate=True)),
            )
        ]
        table["psid"] = [entry | {"pool": pool, "learned": learned} for entry in table["psid"]]
        ports = [{"name": self.lab[node].port(peer)} for peer in self.lab[node].neighbours]
        dataplane = {"backend": self.backend, "interface": ports}
        whole = document(dataplane=dataplane, **{self.plane.name: table}, **members)
        self.agents[node].edit(whole.replace(">", ' nc:operation="replace">', 1))

    def marked(self, owner, way, period):
        alternate = self.plane.psid(owner, way, alternate=True) if period else None
        return {"alternate_psid": alternate, "marking_period": period}

    def policy(self, node, marking=None, **members):
        """North is preferred."""
        paths = [
            path(
                way,
                segment_list(
                    self.plane.segments(node, way),
                    self.plane.psid(FAR[node], way),
                    **self.marked(FAR[node], way, marking),
                ),
                preference=200 - rank,
            )
            for rank, way in enumerate(WAYS)
        ]
        return {"name": "gold", "prefix": list(_STEERED[node]), "candidate_path": paths, **members}

    def stamp(self, node, profile=None, **session):
        usual = {
            "source_address": address(node, ":1"),
            "reflector": self.plane.reflector(FAR[node]),
        }
        return {
            "profile": {"name": "fast", "interval": 20, "timeout": 400, "down_after": 20}
            | (profile or {}),
            "session": {"name": "gold", "policy": "gold", "profile": "fast"} | usual | session,
        }

    def way_back(self, node, way):
        return segment_list(self.plane.segments(FAR[node], way))["segment"]

    def bidirectional(self, node):
        return [
            {"name": way, "policy": "gold", "candidate_path": way, "segment_list": "list"}
            | {
                "reverse_psid": self.plane.psid(node, way),
                "reverse_segment": self.way_back(node, way),
            }
            for way in WAYS
        ]

    def flow(self, rate=1000):
        return Flow(self.lab["client"], self.lab["server"], SERVER, rate)

    def call(self, node, rpc, parameters=""):
        with self.agents[node].connect() as session:
            call(session, rpc, parameters)

    def probed(self, way="north", node="headend"):
        """The state of one probed list, with its statistics as numbers among the leaves."""
        state = self.agents[node].state("<stamp/>")
        entry = next(each for _, at, each in documents.probed(state) if at["name"] == way)
        figures = entry["statistics"]
        delays = {
            n: {k: int(v) for k, v in d.items()} for n, d in figures.items() if type(d) is dict
        }
        return entry | {n: int(v) for n, v in figures.items() if str(v).isdecimal()} | delays

    def active(self, node="headend"):
        return self.agents[node].state("<policy/>")["policy"][0].get("active-candidate-path")

    def group(self):
        return self.agents["egress"].state("<protection-group/>")["protection-group"][0]
