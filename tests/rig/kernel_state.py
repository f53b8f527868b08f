"""What a router's kernel holds, as iproute2 and the pinned maps show it."""

import json

from psid_agent.dataplane.kernel.routes import PROTOCOL
from tests.rig import maps

_MIRRORS = "interfaces", "local_sids", "local_labels", "sid_space", "steering", "policies"
_COUNTERS = "srv6_psids", "mpls_psids", "list_counters"


def ip(router, *words):
    return json.loads(router.node.run("ip", "-json", "-details", *words) or "[]")


def routes(router, ours=True):
    listed = (
        r for family in ("-4", "-6") for r in ip(router, family, "route", "show", "table", "all")
    )
    return sorted(
        json.dumps(route | {"flags": None}, sort_keys=True)
        for route in listed
        if (route["protocol"] == str(PROTOCOL)) == ours
    )


def rules(router):
    return [rule for family in ("-4", "-6") for rule in ip(router, family, "rule")]


def of_the_agent(router):
    """All of it but the numbers that the kernel gives to each new program and device."""
    links = ip(router, "link")
    return {
        "routes": routes(router),
        "rules": [rule for rule in rules(router) if rule.get("iif") == "lo"],
        "programs": {
            each["ifname"]: each["xdp"]["prog"]["name"] for each in links if "xdp" in each
        },
        "links": sorted(
            pin.name.split("-", 2)[2] for pin in maps.pin(router, "../links").iterdir()
        ),
        "devices": {
            e["ifname"]: (e["mtu"], e["flags"]) for e in links if e["ifname"].startswith("psid-")
        },
        **{name: dict(maps.pinned(router, name).items()) for name in (*_MIRRORS, "encapsulations")},
        **{name: set(maps.pinned(router, name).keys()) for name in _COUNTERS},
    }
