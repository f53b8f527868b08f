"""The tables hold what a large provider edge needs."""

import re
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from tests.rig import maps
from tests.rig.documents import numbered_psids, policy, psids
from tests.rig.packets import FAR, NEXT, SRH
from tests.rig.provider_edge import udp

TENANTS, ROUTES_EACH = 1000, 100


def megabytes(router):
    """What the agent and its maps take."""
    status = Path(f"/proc/{router.agent.process.pid}/status").read_text()
    total = int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024
    for pin in maps.pin(router, "").iterdir():
        table = maps.pinned(router, pin.name)
        total += int(
            re.search(r"memlock:\s*(\d+)", Path(f"/proc/self/fdinfo/{table.fd}").read_text())[1]
        )
    return total / 1e6


def address(n):
    return IPv4Address("10.0.0.0") + (n << 8) if n % 2 else IPv6Address("fd00::") + (n << 64)


def test_a_thousand_tenants_with_100_000_routes_take_about_what_as_many_psids_do(own_router):
    router = own_router
    router.session.timeout = 150
    far_psids = numbered_psids(TENANTS)
    prefixes = [f"{address(n)}/{24 if n % 2 else 64}" for n in range(ROUTES_EACH)]
    router.configure(
        tenant=[
            {
                "name": f"t{n}",
                "table": 1000 + n,
                "route": [{"prefix": prefix, "policy": f"p{n}"} for prefix in prefixes],
            }
            for n in range(TENANTS)
        ],
        policy=[policy(f"p{n}", [], [NEXT, FAR], psid) for n, psid in enumerate(far_psids)],
    )
    with_tenants = megabytes(router)
    for n in (0, TENANTS - 1):
        router.edit(dataplane={"interface": {"name": "to-west", "tenant": f"t{n}"}})
        for to in map(address, (0, 1, ROUTES_EACH - 2, ROUTES_EACH - 1)):
            assert (
                router.forward(udp(to.version, dst=str(to + 1)))[SRH].addresses[-1] == far_psids[n]
            )

    router.configure()
    router.stop()
    router.start().session.timeout = 150
    router.edit(srv6={"psid": psids(*numbered_psids(TENANTS * ROUTES_EACH))})
    assert with_tenants <= 1.25 * megabytes(router)  # either varies by a tenth from run to run
