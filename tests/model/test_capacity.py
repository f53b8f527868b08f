"""The limits of one node."""

from dataclasses import replace

import pytest

from psid_agent.model import limits, reader
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.config import Tenant
from psid_agent.model.rules import capacity


def findings(tenants, routes_each):
    routes = dict.fromkeys(Prefix.host(Address.from_int(n)) for n in range(routes_each))
    listed = {str(n): Tenant(str(n), 1000 + n, routes, False) for n in range(tenants)}
    config = replace(reader.read({}), tenant=listed)
    return [each.message for each in capacity.check(config, limits.DEFAULT_PSIDS)]


@pytest.mark.parametrize(
    ("tenants", "routes_each", "expected"),
    [
        (4096, 64, []),
        (4097, 0, ["there are 4,097 tenants, and the limit is 4,096"]),
        (4096, 65, ["there are 266,240 tenant routes, and the limit is 262,144"]),
    ],
)
def test_tenants_and_all_their_routes_together_have_a_limit(tenants, routes_each, expected):
    assert findings(tenants, routes_each) == expected
