"""A filter's crash or cost harms only its own request."""

import itertools
import os
import random
import signal
import socket
import time

import pytest

from psid_agent import workers
from psid_agent.netconf import limits
from tests.rig import processes
from tests.rig.documents import document, edit, numbered_psids, psids
from tests.rig.filters import TOP, Filters
from tests.rig.packets import NEW_PSID, PSID
from tests.rig.raw_netconf import RawClient, error_tag, hello, rpc
from tests.rig.rpc_errors import refused
from tests.rig.waiting import eventually

FUZZ_SECONDS = int(os.environ.get("PSID_FUZZ_SECONDS", "0"))
_READ = '<get-config><source><running/></source><filter type="xpath" select="{}"/></get-config>'
QUADRATIC = rpc(_READ.format(f"{TOP}/srv6/psid[id = ../psid/alternate-psid]"))
ENDLESS = rpc(_READ.format("//*[" * 12 + "1" + "]" * 12))


def busy(agent):
    """The worker whose filter has been running for a while."""
    found = eventually(lambda: processes.workers(agent))
    time.sleep(0.2)
    return set(found) & set(processes.workers(agent))


def test_a_filter_that_crashes_libyang_gets_an_error(builtin):
    with builtin.agent.connect("viewer") as viewer:
        with refused("resource-denied", "invalid-value"):
            viewer.get(("xpath", f"{TOP}[enum-value(..)]"))
        assert PSID in viewer.get().xml


def test_a_slow_filter_holds_up_neither_commits_nor_reads_and_ends_with_its_client(builtin):
    builtin.edit(srv6={"psid": psids(*numbered_psids(20_000))})
    with RawClient(builtin.agent, user="viewer") as slow, builtin.agent.connect("viewer") as other:
        slow.greet().channel.sendall(slow.frame(QUADRATIC))
        (worker,) = eventually(lambda: busy(builtin.agent))
        builtin.session.edit_config(edit(srv6={"psid": psids(NEW_PSID)}), target="running")
        assert NEW_PSID in other.get(("subtree", document(srv6={"psid": {"id": NEW_PSID}}))).xml
        assert worker in processes.workers(builtin.agent)
    eventually(lambda: not processes.workers(builtin.agent))


def test_a_filter_ends_with_a_local_client_but_not_when_it_only_stops_sending(builtin):
    with socket.socket(socket.AF_UNIX) as local:
        local.connect(str(builtin.agent.instance.socket))
        local.sendall(hello("1.0") + ENDLESS + b"]]>]]>")
        local.shutdown(socket.SHUT_WR)
        assert eventually(lambda: busy(builtin.agent)) == busy(builtin.agent)
    eventually(lambda: not processes.workers(builtin.agent))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_filter_does_not_outlive_the_agent(own_router, how):
    with RawClient(own_router.agent) as slow:
        slow.greet().channel.sendall(slow.frame(ENDLESS))
        eventually(lambda: busy(own_router.agent))
        family = processes.family(own_router.agent.process.pid)
        assert own_router.stop(how) == (0 if how == signal.SIGTERM else -how)
    eventually(lambda: not any(map(processes.is_running, family)))
    assert own_router.start().counts(PSID)


def test_a_filter_is_ended_at_the_stated_limit(builtin):
    with RawClient(builtin.agent, user="viewer") as slow:
        slow.channel.settimeout(170)
        slow.greet().channel.sendall(slow.frame(ENDLESS))
        (worker,) = eventually(lambda: busy(builtin.agent))
        os.setpriority(os.PRIO_PROCESS, worker, 0)  # or it would wait for the other tests
        reply = slow.reply()
    assert error_tag(reply) == "resource-denied"
    assert f"limit of {workers.CPU_SECONDS} s" in reply.findtext(".//{*}error-message")


def test_a_filter_that_grows_when_it_is_turned_into_xpath_is_refused(builtin):
    wide = {"name": ["x" * 1000] * 100, "color": [""] * 100}
    with refused("too-big") as error:
        builtin.session.get(("subtree", document(policy=wide)))
    assert f"{limits.FILTER_BYTES:,}" in error.value.message


def test_reads_go_on_after_the_read_server_is_killed(builtin):
    assert PSID in builtin.stored()
    (server,) = processes.family(builtin.agent.process.pid)[1:2]
    os.kill(server, signal.SIGKILL)
    eventually(lambda: not processes.is_running(server))
    assert PSID in builtin.stored()


@pytest.mark.timeout(FUZZ_SECONDS + 180)
def test_generated_filters_get_data_or_a_plain_error(builtin):
    seed = time.time_ns() if FUZZ_SECONDS else 4
    filters, deadline = Filters(random.Random(seed)), time.monotonic() + FUZZ_SECONDS
    builtin.edit(stamp={"profile": {"name": "usual"}})
    tags = []
    with RawClient(builtin.agent, user="viewer") as client:
        client.greet().channel.settimeout(170)
        for count in itertools.count():
            if count >= 300 and time.monotonic() > deadline:
                break
            selection = filters.element()
            reply = client.ask(
                rpc(f"<get-config><source><running/></source>{selection}</get-config>")
            )
            assert "internal error" not in "".join(reply.itertext()), selection
            tags.append(error_tag(reply))
    print(f"seed {seed}:", {tag: tags.count(tag) for tag in set(tags)})
    assert {None, "invalid-value"} <= set(tags) <= {None, "invalid-value", "resource-denied"}
    assert builtin.counts(PSID)
