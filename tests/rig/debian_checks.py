"""What must hold of an agent on the Debian router. `psid` is the command that reaches it."""

import json

from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting as SRH

from psid_agent.model import ROOT
from tests.rig import packets

_KERNEL = """
ip -brief link; ip -json link | grep -o '"xdp"' || true; find /sys/fs/bpf -mindepth 2
for family in -4 -6; do ip $family rule; ip $family route show table all; done
"""


def kernel_state(debian):
    return debian.run(_KERNEL)


def state(debian, psid="psid"):
    return json.loads(debian.run(f"{psid} show --json"))[ROOT]


def counted(debian, psid="psid"):
    (returning,) = state(debian, psid)["srv6"]["psid"]
    return int(returning["counters"]["packets"])


def forwards(debian):
    out, back = debian.exchange()
    assert out.dst == "2001:db8:b1:1::"
    assert out[SRH].addresses[-1] == "2001:db8:c:f001::"
    assert packets.flags_of(out) == packets.P_FLAG
    assert (back.version, back.dst) == (4, "192.0.2.10")


def pings(debian, psid="psid"):
    _, output = debian.attempt(f"{psid} ping gold --count 1 --timeout 100")
    assert "core" in output, output  # the list's name; nothing answers
    assert debian.core.receive(bytes.fromhex("20010db8000cf001")).dst == "2001:db8:b1:1::"
