"""The filter ahead of `steering` may let a stranger through, and never keeps a steered packet out."""

import ipaddress
import random

import pytest

from tests.rig.documents import policy
from tests.rig.packets import FAR, FAR_PSID, NEXT, SRH, udp4, udp6


def steer(router, prefixes):
    router.configure(policy=policy("p", list(map(str, prefixes)), [NEXT, FAR], FAR_PSID))


def is_steered(router, address):
    return SRH in router.forward((udp4 if address.version == 4 else udp6)(dst=str(address)))


@pytest.mark.parametrize(
    ("address", "lengths"),
    [
        ("77.170.85.170", [4, 7, 8, 9, 16, 23, 24, 31, 32]),
        ("3faa:55aa:55aa:55aa:55aa::aa", [5, 8, 16, 31, 32, 40, 48, 63, 64, 65, 72, 128]),
    ],
    ids=["IPv4", "IPv6"],
)
def test_a_prefix_of_any_length_is_steered_from_its_first_address_to_its_last(
    router, address, lengths
):
    for length in lengths:
        prefix = ipaddress.ip_network(f"{address}/{length}", strict=False)
        steer(router, [prefix])
        edges = prefix[0] - 1, prefix[0], prefix[-1], prefix[-1] + 1
        assert [is_steered(router, each) for each in edges] == [False, True, True, False], prefix


@pytest.mark.parametrize("count", [200, 4200], ids=["some", "more than it holds"])
def test_many_prefixes_of_mixed_lengths(xdp_router, count):
    chance = random.Random(count)
    prefixes = [
        ipaddress.ip_network(((20 << 24) + (number << 12), chance.randint(21, 32)))
        for number in range(count)
    ]
    steer(xdp_router, prefixes)
    for prefix in chance.sample(prefixes, 15):
        assert is_steered(xdp_router, prefix[-1])
        assert not is_steered(xdp_router, prefix[-1] + 1)
