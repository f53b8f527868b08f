"""Which of netfilter's chains the doctor takes for forward rules."""

import ctypes
import socket
import struct

import pytest

from psid_agent.client import firewall


@pytest.fixture
def node(lab):
    return lab.router("r")


def chains(node):
    with node.inside():
        return firewall.forward_chains()


def test_only_an_active_forward_chain_with_a_rule_or_a_drop_policy_counts(node):
    assert chains(node) == []
    hook = "type filter hook forward priority 0"
    ruleset = f"""
        table inet a {{
            chain empty {{ {hook}; }}
            chain closed {{ {hook}; policy drop; }}
            chain local {{ type filter hook input priority 0; drop; }}
            chain unhooked {{ drop; }}
        }}
        table ip6 b {{ chain ruled {{ {hook}; udp dport 7 drop; }}; }}
        table ip asleep {{ flags dormant; chain ruled {{ {hook}; drop; }}; }}
        table bridge c {{ chain switched {{ {hook}; drop; }}; }}
    """
    node.run("nft", "-f", "-", text=ruleset)
    assert chains(node) == ["inet a closed", "ip6 b ruled"]


def set_legacy_filter(forward_verdict):
    """What `iptables-legacy -P FORWARD` does. The runtime does not have that tool."""

    def rule(target, data):
        size = 32 + len(data)
        return struct.pack("88xHH20xH30s", 112, 112 + size, size, target) + data

    policies = (rule(b"", struct.pack("i4x", ~verdict)) for verdict in (1, forward_verdict, 1))
    rules = b"".join(policies) + rule(b"ERROR", b"ERROR".ljust(32, b"\0"))
    starts, counters = (0, 0, 152, 304, 0), ctypes.create_string_buffer(4 * 16)
    fields = b"filter", 0b1110, 4, len(rules), *starts, *starts, 4, ctypes.addressof(counters)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as kernel:
        kernel.setsockopt(socket.IPPROTO_IP, 64, struct.pack("32s14IP", *fields) + rules)


@pytest.mark.parametrize(("verdict", "found"), [(1, []), (0, ["iptables-legacy filter FORWARD"])])
def test_a_legacy_table_counts_once_its_forward_chain_drops(node, verdict, found):
    with node.inside():
        set_legacy_filter(verdict)
    assert chains(node) == found
