"""What runs in the guest for the tests. It imports no scapy, which would take a minute there."""

import os
import select
import socket
import struct
from pathlib import Path

from psid_agent.lab import agents, topologies, traffic
from psid_agent.lab.network import Lab

UDP_PORT = 5000

_ETH_P_ALL, _SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 3, 263, 8, 23
_AUXDATA, _VLAN_VALID = struct.Struct("I12xHH"), 1 << 4
_END = b"]]>]]>"
_HELLO = b"""<hello xmlns="urn:ietf:params:xml:ns:netconf:base:1.0"><capabilities>
<capability>urn:ietf:params:netconf:base:1.0</capability></capabilities></hello>"""


def start():
    """The lab, and its agents by name."""
    _finish_packets_first()
    lab = Lab()
    topologies.line(lab, ["headend", "transit1", "egress"])
    started = {name: lab.agent(lab[name]) for name in ("headend", "egress")}
    agents._START_SECONDS = 600
    agents.start_all(list(started.values()))
    return lab, started


def _finish_packets_first():
    """With ksoftirqd ahead of every process, a packet has met its fate when `send` returns."""
    for name in Path("/proc").glob("[0-9]*/comm"):
        if name.read_text().startswith("ksoftirqd/"):
            os.sched_setscheduler(int(name.parent.name), os.SCHED_FIFO, os.sched_param(1))


def netconf(agent, rpc):
    """The reply to one RPC. ncclient's polling would keep an emulated core busy."""
    with socket.socket(socket.AF_UNIX) as session:
        session.connect(str(agent.instance.socket))
        session.sendall(_HELLO + _END + rpc + _END)
        received = b""
        while received.count(_END) < 2:
            received += (more := session.recv(1 << 16))
            assert more, agent.log.read_text()[-3000:]
    return received.split(_END)[1]


def bound(node, address, kind, device, port=0):
    """A socket of `node` in the VRF `device`, or in none."""
    made = traffic.open_socket(node, address, kind)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
    made.bind((address, port))
    made.setblocking(True)  # or else `select` reports a datagram with a bad checksum
    return made


class Wires:
    """All the devices of a node, as the far ends of a router's links.

    It also collects the UDP that `router` itself receives in each of `vrfs`.
    """

    def __init__(self, node, router=None, vrfs=()):
        with node.inside():
            self._socket = socket.socket(
                socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL)
            )
        for option in (_PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING):
            self._socket.setsockopt(_SOL_PACKET, option, 1)
        self._sinks = {bound(router, "::", socket.SOCK_DGRAM, v, UDP_PORT): v for v in vrfs}

    def exchange(self, bursts):
        """On one CPU, so that what the dataplane has cached there meets the next packet."""
        cpus, results = os.sched_getaffinity(0), []
        os.sched_setaffinity(0, {min(cpus)})
        self.arrived()
        for wire, frames in bursts:
            for frame in frames:
                self._socket.sendto(frame, (wire, 0))
            results.append(self.arrived())
        os.sched_setaffinity(0, cpus)
        return results

    def arrived(self):
        """Pairs of a wire and a unicast frame, or of `local VRF` and a datagram."""
        found = []
        while ready := select.select([self._socket, *self._sinks], [], [], 0)[0]:
            if ready[0] in self._sinks:
                found.append((f"local {self._sinks[ready[0]]}".strip(), ready[0].recv(1 << 16)))
                continue
            frame, ((*_, auxiliary),), _, (wire, *_) = self._socket.recvmsg(1 << 14, 64)
            status, tag, protocol = _AUXDATA.unpack(auxiliary)
            if status & _VLAN_VALID:  # Linux has taken the outer tag off
                frame = frame[:12] + struct.pack("!HH", protocol, tag) + frame[12:]
            if not frame[0] & 1:
                found.append((wire, frame))
        return found
