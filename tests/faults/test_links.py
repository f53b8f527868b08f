"""Interfaces and neighbours come and go under traffic."""

from scapy.layers.inet import UDP

from tests.rig import bystanders
from tests.rig.flow import Flow
from tests.rig.packets import DT46, OTHER_PSID, PSID, srv6
from tests.rig.router import Wire
from tests.rig.waiting import eventually

PORTS = [packet[UDP].sport for packet in bystanders.PACKETS]


def test_a_link_that_flaps_and_is_made_anew_disturbs_no_other(lab, own_router):
    router, north = own_router, lab.host("north")

    def count_from_the_north():
        Wire(north, router.node).send(srv6([DT46], OTHER_PSID))
        return router.counted().get(OTHER_PSID, 0)

    with bystanders.unharmed(router) as flow:
        for backend in ("xdp", "xdp", "kernel", "kernel"):
            router.edit(dataplane={"backend": backend, "interface": {"name": "to-north"}})
            before = router.counted().get(OTHER_PSID, 0)
            lab.link(north, router.node)
            for state in ("down", "up") * 3:
                router.node.ip(f"link set to-north {state}")
                flow.go_on()
            eventually(lambda before=before: count_from_the_north() > before)
            router.node.ip("link delete to-north")
            eventually(lambda: router.interface("to-north")["attachment"] == "absent")


def test_traffic_resumes_after_its_own_link_has_flapped_and_counters_go_on(own_router):
    router = own_router
    router.edit(policy=bystanders.POLICIES)
    with Flow(router, *bystanders.PACKETS) as flow:
        before = bystanders.counts(router)
        router.node.ip("link set to-east down")
        flow.go_on()
        router.node.ip(
            "link set to-east up", f"address add {router.node.link_local}/64 dev to-east"
        )
        router.restore_network()  # the kernel has dropped the routes, as an IGP would find

        eventually(lambda: all(map(flow.fresh_arrivals, PORTS)), 30)
        assert all(now > then for now, then in zip(bystanders.counts(router), before, strict=True))


def test_flushed_neighbours_are_resolved_again_under_traffic(router):
    router.edit(policy=bystanders.POLICIES)
    flushes = 5
    try:
        with Flow(router, *bystanders.PACKETS) as flow:
            for _ in range(flushes):
                router.node.ip("neighbour flush dev to-east nud all")
                eventually(lambda: all(map(flow.fresh_arrivals, PORTS)), 30)
    finally:
        router.restore_network()
    # Linux discards a packet that it holds for an entry at the moment of the flush.
    assert max(flow.lost().values(), default=0) <= 2 * flushes
    assert router.counted()[PSID] == flow.rounds
