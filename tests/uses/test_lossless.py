"""Lossless 1+1 protection under traffic. test_elimination_tables.py has the window's logic."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from psid_agent.lab import readings, traffic
from psid_agent.lab.flow import MARKER
from tests.rig.diamond import SERVER, WAYS
from tests.rig.router import ETH_P_ALL, SO_RCVBUFFORCE
from tests.rig.waiting import eventually


def protect(net, numbered=True, mode="lossless", marking=None):
    north, south = (net.plane.psid("egress", way) for way in WAYS)
    group = {"name": "gold", "primary": north, "secondary": south, "mode": mode, "hold_time": 500}
    net.configure("egress", marking, protection_group=group, policy=net.policy("egress"))
    net.configure(
        "headend", policy=net.policy("headend", marking, protected=True, numbered=numbered)
    )
    for end in ("headend", "egress"):
        net.call(end, "clear-counters")


def members(net, leaf):
    return [int(each[leaf]) for each in net.group()["member"]]


def cut_each_in_turn(net, flow):
    for way in WAYS:
        flow.go_on(30)
        net.cables[way].forward.cut()
        flow.go_on(30)
        net.cables[way].forward.mend()


@pytest.mark.parametrize("marking", [None, 50])
def test_a_cut_of_either_path_loses_nothing(net, marking):
    protect(net, marking=marking)
    with net.flow() as flow:
        cut_each_in_turn(net, flow)
    assert (flow.lost, flow.duplicated) == (0, 0)
    assert sum(members(net, "first")) == int(net.group()["counters"]["forwarded"]) == flow.sent
    assert min(members(net, "missing")) >= 30
    traffic.tcp(net.lab["client"], net.lab["server"], SERVER, 200_000)


def test_both_ends_count_the_same(net):
    protect(net)
    with net.flow() as flow:
        flow.go_on(20)
    sent = readings.sent(net.agents["headend"].state())
    assert [each.packets for each in sent.values()] == [flow.sent] * 2
    eventually(lambda: sent.items() <= readings.received(net.agents["egress"].state()).items())
    assert members(net, "missing") == [0, 0]


def test_a_slow_path_fills_the_gaps_of_a_fast_one(net):
    protect(net)
    net.cables["south"].forward.delay(0.05)
    with net.flow() as flow:
        flow.go_on(20)
        net.cables["north"].forward.drop(40, MARKER)
        flow.go_on(200)
        eventually(lambda: members(net, "first")[1] >= 40)
    assert (flow.lost, flow.duplicated) == (0, 0)


@contextmanager
def carried(direction):
    """The numbers of the flow's datagrams that leave a cable, filled in at the end of the block."""
    numbers = set()
    with direction.middle.inside():
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    with tap, suppress(BlockingIOError):
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
        tap.bind((direction.out, ETH_P_ALL))
        yield numbers
        while frame := tap.recv(2048):
            if frame[-8:-4] == MARKER:
                numbers.add(int.from_bytes(frame[-4:]))


def test_with_random_loss_on_both_paths_only_what_both_lost_is_missing(net):
    protect(net)
    ways = [net.cables[way].forward for way in WAYS]
    with carried(ways[0]) as north, carried(ways[1]) as south, net.flow(3000) as flow:
        for way in ways:
            way.drop(10_000, MARKER, chance=0.1)
        flow.go_on(3000)
        for way in ways:
            way.restore()
        flow.go_on(10)
    assert sorted(flow.arrived) == sorted(north | south)
    assert all(0.05 < 1 - len(each) / flow.sent < 0.15 for each in (north, south))
    assert 0 < flow.lost < 0.03 * flow.sent  # about 30
    eventually(lambda: members(net, "missing") == [len(south - north), len(north - south)])


def test_it_goes_on_with_both_agents_dead_and_through_their_restarts(srv6_net):
    protect(net := srv6_net)
    ends = [net.agents[end] for end in ("headend", "egress")]
    with net.flow(500) as flow:
        try:
            for agent in ends:
                agent.stop(signal.SIGKILL)
            cut_each_in_turn(net, flow)
        finally:
            for agent in ends:
                agent.start()
        cut_each_in_turn(net, flow)
    assert (flow.lost, flow.duplicated) == (0, 0)


def test_a_headend_that_starts_its_numbers_afresh_is_followed_at_once(srv6_net):
    protect(net := srv6_net)
    for name in ("silver", "bronze", "gold"):
        policy = net.policy("headend", protected=True, numbered=True) | {"name": name}
        net.configure("headend", policy=policy)
        with net.flow() as flow:
            flow.go_on(10)
        assert flow.duplicated == 0
        assert flow.lost == 0 or flow.arrived[0] == flow.lost  # once in 1,000, the numbers overlap


@pytest.mark.parametrize(("numbered", "mode"), [(True, "selector"), (False, "lossless")])
def test_ends_that_disagree_deliver_each_packet_once(net, numbered, mode):
    protect(net, numbered, mode)
    with net.flow() as flow:
        flow.go_on(50)
    assert (flow.lost, flow.duplicated) == (0, 0)


def datagrams(net, sizes, cpus=(0,)):
    """Sends one of each size from each CPU, and returns the sizes that arrive."""
    with traffic.open_socket(net.lab["server"], SERVER, socket.SOCK_DGRAM) as sink:
        sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 25)
        sink.bind((SERVER, 0))

        def send_from(cpu):
            os.sched_setaffinity(0, {cpu})
            with traffic.open_socket(net.lab["client"], SERVER, socket.SOCK_DGRAM) as source:
                source.setsockopt(socket.IPPROTO_IP, 10, 0)  # IP_MTU_DISCOVER: no DF
                for size in sizes:
                    source.sendto(bytes(size), sink.getsockname())

        with ThreadPoolExecutor() as pool:
            list(pool.map(send_from, cpus))
        sink.settimeout(10)
        arrived = [len(sink.recv(9000)) for _ in range(len(sizes) * len(cpus))]
        sink.settimeout(0.1)
        with pytest.raises(TimeoutError):
            sink.recv(9000)
    return sorted(arrived)


def test_it_is_exact_across_cpus(srv6_net):
    protect(net := srv6_net)
    cpus = sorted(os.sched_getaffinity(0))[:2]
    assert datagrams(net, range(100), cpus) == sorted([*range(100)] * len(cpus))


def test_a_packet_that_only_one_path_must_fragment_arrives_once(srv6_net):
    protect(net := srv6_net)
    net.lab["headend"].ip("link set to-north mtu 1400")
    try:
        protect(net)
        assert datagrams(net, [1400, 100, 1450]) == [100, 1400, 1450]
        eventually(lambda: members(net, "missing") == [0, 0])
    finally:
        net.lab["headend"].ip("link set to-north mtu 2000")
