"""SIGKILL at seeded random points of a commit. PSID_KILLS says how many, and PSID_SEED which."""

import os
import random
import signal
import threading
import time
from contextlib import suppress

import pytest

from tests.rig import generations, maps, services
from tests.rig.provider_edge import ProviderEdge
from tests.rig.raw_netconf import RawClient, error_tag, rpc

KILLS = int(os.environ.get("PSID_KILLS", "3"))
SEED = int(os.environ.get("PSID_SEED", "9545"))


def step(old, new):
    return generations.step(old, new, **services.members(old, new))


def commit(client, old, new):
    edit = f"<edit-config><target><running/></target>{step(old, new)}</edit-config>"
    return client.ask(rpc(edit))


def commit_until_killed(router, number, share):
    """Time one commit, and kill the agent that `share` into the next. Returns the last one acked."""
    with RawClient(router.agent).greet() as client:
        started = time.monotonic()
        assert error_tag(commit(client, number, number + 1)) is None
        number += 1
        killer = threading.Timer(share * (time.monotonic() - started), router.agent.process.kill)
        killer.start()
        for _ in range(1000):
            reply = None
            with suppress(AssertionError, EOFError, OSError):  # the session has ended
                reply = commit(client, number, number + 1)
            if reply is None:
                break
            assert error_tag(reply) is None
            number += 1
        killer.join()
    assert router.agent.stop(signal.SIGKILL) == -signal.SIGKILL
    return number


@pytest.mark.timeout(120 + 30 * KILLS)
def test_a_kill_during_a_commit_loses_no_acknowledged_commit_no_packet_and_no_count(lab):
    router, rng, number = ProviderEdge(lab).start(), random.Random(SEED), 1
    router.configure()
    router.session.edit_config(step(0, number), target="running")
    with services.unharmed(router, generations.PACKET) as flow:
        for kill in range(KILLS):
            router.close_session()
            acknowledged = commit_until_killed(router, number, rng.random())
            services.announce(router, kill)
            router.start()

            number = generations.of_psids(router.stored())
            assert number in (acknowledged, acknowledged + 1)
            assert maps.psids(router) == router.stored()
            assert generations.in_force(flow) == number
            assert services.has_routes(router, number, kill)
            assert "error" not in router.state("<dataplane/>")["dataplane"]
    for packet, _ in flow.arrivals(generations.PORT):
        assert 1 <= generations.of_packet(packet) <= number + 1
    assert router.stop() == 0
    assert "Traceback" not in router.agent.log.read_text()
