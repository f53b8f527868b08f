"""The scenario `vpn`: two tenants have the same addresses, and each has its own PSID."""

from psid_agent.client import terminal
from psid_agent.client.views import VIEWS
from psid_agent.lab import readings, topologies, traffic
from psid_agent.lab.demo.stage import expect, say
from psid_agent.lab.network import Lab

_PICTURE = """\
red1  \\                  / red2
        headend - egress
blue1 /                  \\ blue2"""

_TABLES = {"red": 10, "blue": 20}
_PSIDS = {"red": "2001:db8:c:f010::", "blue": "2001:db8:c:f020::"}
_DATAGRAMS = {"red": 300, "blue": 100}  # to each address
_ADDRESSES = "198.51.100.10", "2001:db8:2::10"


def two_tenants(lab: Lab) -> None:
    say(_PICTURE)
    topologies.vpn(lab, _TABLES)
    agents = topologies.start_example(lab, "vpn")
    say("Configured two routers over NETCONF, from examples/vpn. The headend has these tenants:")
    VIEWS["tenants"].show(agents["headend"].state())

    say(f"Both red2 and blue2 are {' and '.join(_ADDRESSES)}. Each tenant sends UDP there:")
    arrived = {
        tenant: sum(traffic.udp(lab[f"{tenant}1"], lab[f"{tenant}2"], a, count) for a in _ADDRESSES)
        for tenant, count in _DATAGRAMS.items()
    }
    counted = readings.received(agents["egress"].state())
    rows = [
        (tenant, psid, len(_ADDRESSES) * _DATAGRAMS[tenant], counted[psid].packets, arrived[tenant])
        for tenant, psid in _PSIDS.items()
    ]
    terminal.show(("Tenant", "PSID", "Sent", "Counted", "Arrived"), rows)
    for tenant, _, sent, *seen in rows:
        expect(seen == [sent, sent], f"{tenant}'s PSID and its own site get just what it sent")

    for tenant in _TABLES:
        for address in _ADDRESSES:
            traffic.tcp(lab[f"{tenant}1"], lab[f"{tenant}2"], address, 200_000)
    say("TCP works within each tenant too, so the replies find the right site.")
