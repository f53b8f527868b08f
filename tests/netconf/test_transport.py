"""The bytes on the wire: logins, framings, limits, and clients that are slow or wrong."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import paramiko
import pytest

from psid_agent import remote
from psid_agent.errors import PsidError
from psid_agent.netconf import limits
from tests.rig.documents import edit, numbered_psids, psids
from tests.rig.packets import NEW_PSID, PSID
from tests.rig.raw_netconf import RawClient, error_tag, hello, rpc
from tests.rig.subscribers import Subscriber

GET_CONFIG = rpc("<get-config><source><running/></source></get-config>")
LAUGHS = b'<!DOCTYPE rpc [<!ENTITY a "aaaa"><!ENTITY b SYSTEM "file:///etc/hostname">]>'


def edit_config(**members):
    return rpc(f"<edit-config><target><running/></target>{edit(**members)}</edit-config>")


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_both_framings_carry_large_non_ascii_text_split_anywhere(server, version):
    text = "päth€路径🛣" * 100
    with RawClient(server.agent, version) as client:
        message = edit_config(srv6={"psid": psids(*numbered_psids(20), description=text)})
        stream = client.greet().frame(message, chunk=1009)
        for at in range(0, len(stream), 211):
            client.channel.sendall(stream[at : at + 211])
        assert client.reply().find("{*}ok") is not None
        assert [d.text for d in client.ask(GET_CONFIG).iter("{*}description")] == [text] * 20


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_rpcs_in_the_same_segment_as_the_hello_are_served_in_order(server, version):
    with RawClient(server.agent, version) as client:
        first, second = (GET_CONFIG.replace(b'id="1"', b'id="%d"' % n) for n in (1, 2))
        client.channel.sendall(hello(version) + client.frame(first) + client.frame(second))
        assert [client.reply().get("message-id") for _ in range(2)] == ["1", "2"]


def test_a_reply_carries_every_attribute_of_its_rpc(server):
    attributes = 'message-id="a&lt;&amp;&quot;" xmlns:e="urn:example" e:user="fred"'
    with RawClient(server.agent) as client:
        reply = client.greet().ask(rpc("<close-session/>", attributes))
        assert dict(reply.attrib) == {"message-id": 'a<&"', "{urn:example}user": "fred"}
        assert client.is_closed()


@pytest.mark.parametrize(
    ("message", "tag"),
    [
        (rpc("<get/>", ""), "missing-attribute"),
        (rpc(""), "missing-element"),
        (rpc("<get/><get/>"), "unknown-element"),
        (rpc("<get><bogus/></get>"), "unknown-element"),
        (rpc("<get-config/>"), "data-missing"),
        (rpc("<reboot/>"), "operation-not-supported"),
        (rpc("<delete-config><target><running/></target></delete-config>"), "unknown-element"),
        (rpc('<get><filter type="xpath"/></get>'), "missing-attribute"),
        (b"<get/>", "unknown-element"),
        (rpc("<get>"), "malformed-message"),
        (rpc("<get>X</get>").replace(b"X", b"\xff"), "malformed-message"),
        (LAUGHS + rpc("<get>&b;</get>"), "malformed-message"),
        (b"<?xml version='1.0'?><!-- -->\n" + LAUGHS + rpc("<get/>"), "malformed-message"),
        (rpc("<a>" * 70 + "</a>" * 70), "too-big"),
        pytest.param(rpc("<a>" * 100_000 + "</a>" * 100_000), "too-big", id="very deep"),
    ],
)
def test_a_bad_message_gets_its_error_and_the_session_goes_on(builtin, message, tag):
    with RawClient(builtin.agent) as client:
        assert error_tag(client.greet().ask(message)) == tag
        assert error_tag(client.ask(GET_CONFIG)) is None


def test_an_oversized_message_is_refused_at_its_first_bytes(builtin):
    with RawClient(builtin.agent) as client:
        client.greet().channel.sendall(b"\n#%d\n" % (limits.MESSAGE_BYTES + 1))
        reply = client.reply()
        assert error_tag(reply) == "too-big"
        assert f"{limits.MESSAGE_BYTES:,}" in reply.findtext(".//{*}error-message")
        assert client.is_closed()


def test_a_hello_with_no_common_version_ends_the_session(builtin):
    with RawClient(builtin.agent, "1.0") as client:
        client.channel.sendall(hello("9.9"))
        assert "neither base:1.0" in client.reply().findtext(".//{*}error-message")
        assert client.is_closed()


def test_the_local_socket_has_no_limit_on_sessions(builtin):
    with ExitStack() as stack:
        for _ in range(limits.SESSIONS + 1):
            connection = stack.enter_context(socket.socket(socket.AF_UNIX))
            connection.connect(str(builtin.agent.instance.socket))
            assert b"<hello" in connection.recv(1 << 16)


def test_a_client_that_does_not_log_in_or_say_hello_is_dropped(builtin):
    with (
        socket.create_connection(builtin.agent.address()) as silent,
        RawClient(builtin.agent) as mute,
    ):
        silent.settimeout(limits.LOGIN_SECONDS + 10)
        mute.channel.settimeout(limits.LOGIN_SECONDS + 10)
        while silent.recv(4096):
            pass
        assert mute.is_closed()


def test_only_a_user_s_own_key_logs_in(builtin):
    admin, viewer = builtin.agent.target("admin"), builtin.agent.target("viewer")
    for target in (replace(viewer, user="admin"), replace(admin, user="nobody")):
        with pytest.raises(PsidError, match="accepts none of your keys"), remote.connect(target):
            pass
    with paramiko.Transport(tuple(builtin.agent.address())) as transport:
        transport.start_client()
        with pytest.raises(paramiko.BadAuthenticationType) as refusal:
            transport.auth_password("admin", "admin")
    assert refusal.value.allowed_types == ["publickey"]


def test_there_is_no_shell(builtin):
    with RawClient(builtin.agent) as client:
        channel = client.transport.open_session()
        channel.exec_command("true")
        assert channel.recv_exit_status() == 1


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_a_terminal_echoes_edits_and_translates_nothing_and_may_be_resized(builtin, version):
    text = "one\ntwo\t\x7fthree"
    with RawClient(builtin.agent, version, terminal=True) as client:
        client.greet().channel.resize_pty(132, 50)
        reply = client.ask(edit_config(srv6={"psid": psids(NEW_PSID, description=text)}))
        assert reply.find("{*}ok") is not None
        client.channel.resize_pty(20, 5)
        assert client.ask(GET_CONFIG).findtext(".//{*}description") == text


def test_a_client_that_stops_reading_stalls_nobody_else(builtin):
    builtin.edit(srv6={"psid": psids(*numbered_psids(5000), description="x" * 1000)})
    with RawClient(builtin.agent) as stuck:
        stuck.greet().channel.sendall(stuck.frame(GET_CONFIG) * 20)
        time.sleep(0.5)
        builtin.edit(srv6={"psid": psids(NEW_PSID)})
        assert NEW_PSID in builtin.stored()


def test_during_a_long_commit_reads_rpcs_keepalives_and_notifications_go_on(builtin):
    agent = builtin.agent
    with (
        Subscriber(agent, "stall") as slow,
        agent.connect() as committer,
        agent.connect() as listener,
        ThreadPoolExecutor() as pool,
    ):
        listener.create_subscription()
        commit = pool.submit(
            committer.edit_config, edit(srv6={"psid": psids(NEW_PSID)}), target="running"
        )
        slow.await_change()

        with RawClient(agent) as newcomer:
            newcomer.greet().transport.global_request("keepalive@openssh.com")
            assert "session-start" in listener.take_notification(timeout=10).notification_xml
        assert builtin.counts(PSID)
        builtin.call("clear-counters")

        assert not commit.done()
        slow.release()
        commit.result()
    assert builtin.counts(NEW_PSID)
