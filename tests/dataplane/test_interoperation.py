"""Whole networks, with the hosts' own TCP and UDP."""

from psid_agent import shipped
from psid_agent.lab import agents, readings, topologies, traffic


def test_plain_linux_works_as_transit_between_two_agents(lab):
    topologies.line(lab)
    for number in (1, 2):
        node = lab[f"transit{number}"]
        node.ip(f"address add 2001:db8:b{number}:1::/128 dev lo")
        for scope in ("all", *map(node.port, node.neighbours)):
            node.sysctl(f"ipv6/conf/{scope}/seg6_enabled", 1)
    ends = {name: lab.agent(lab[name]) for name in ("headend", "egress")}
    agents.start_all(list(ends.values()))
    for name, agent in ends.items():
        agent.edit((shipped.EXAMPLES / "srv6" / f"{name}.xml").read_text())

    traffic.tcp(lab["client"], lab["server"], "2001:db8:2::10", 300_000)
    assert traffic.udp(lab["client"], lab["server"], "198.51.100.20", 100) == 100

    sent = readings.sent(ends["headend"].state())
    assert sent == readings.received(ends["egress"].state())
    assert sent["2001:db8:c:f002::"].packets == 100
