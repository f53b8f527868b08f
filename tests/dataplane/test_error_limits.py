"""One noisy source, or one kind of error, does not use up the ICMP errors of others."""

import time

import pytest
from scapy.layers.l2 import Ether

from psid_agent.model import limits
from tests.rig.provider_edge import error_in, outbound, udp

NOISE = 1500


@pytest.fixture(autouse=True)
def full_buckets():
    yield
    time.sleep(0.5)


def amid_noise(noisy, noise, quiet, packet):
    """Send 20 of `packet`, evenly among many more of `noise`."""
    noise, packet = noisy.frame(noise), quiet.frame(packet)
    for _ in range(20):
        noisy.send(*[noise] * (NOISE // 20))
        quiet.send(packet)


def errors(wire, expected):
    return [Ether(frame).payload for frame in wire.raw(expected)]


def test_a_flood_of_expired_packets_leaves_too_big_its_errors(pe):
    for version, kind in ((4, 3), (6, 2)):
        amid_noise(pe.west, udp(version, ttl=1), pe.west, udp(version, 1500, flags="DF"))
        kinds = [error_in(each)[0] for each in errors(pe.west, 21)]
        assert kinds.count(kind) == 20
        assert 20 < len(kinds) < NOISE


def test_a_noisy_source_leaves_another_its_errors_of_the_same_kind(pe):
    quiet = "2001:db8:1::11"
    amid_noise(pe.west, udp(6, ttl=1), pe.west, udp(6, ttl=1, src=quiet))
    assert [each.dst for each in errors(pe.west, 21)].count(quiet) == 20
    assert pe.drops() == {"hop-limit-exceeded": NOISE + 20}


def test_a_noisy_tenant_leaves_the_same_address_of_another_its_errors(bare_pe):
    red, blue = map(bare_pe.with_tenants().wires.get, ("red", "blue"))
    amid_noise(red, outbound(4, ttl=1), blue, outbound(4, ttl=1))
    assert len(blue.raw(20)) == 20
    assert 0 < len(red.raw(1)) < NOISE


def test_many_sources_together_are_limited_too(pe):
    frame = pe.west.frame(udp(6, ttl=1))
    frames = [frame[:36] + n.to_bytes(2) + frame[38:] for n in range(1, 4001)]
    started = time.monotonic()
    pe.west.send(*frames)
    count = len(pe.west.raw(1))
    assert 100 < count <= (0.6 + time.monotonic() - started) * limits.ALL_ICMP_ERRORS_PER_SECOND
