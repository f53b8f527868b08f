"""Locks, kill-session, access control and notifications."""

from contextlib import suppress

import pytest
from lxml import etree
from ncclient.operations import RPCError

from psid_agent.model import NAMESPACE
from psid_agent.netconf import limits
from tests.rig.commands import psid
from tests.rig.documents import document, edit, numbered_psids, psids
from tests.rig.events import EVENTS, next_event, subscribe
from tests.rig.operations import call
from tests.rig.packets import NEW_PSID, PSID
from tests.rig.raw_netconf import RawClient, rpc
from tests.rig.rpc_errors import refused
from tests.rig.waiting import eventually

ADD = edit(srv6={"psid": psids(NEW_PSID)})
SESSION_START = f'<netconf-session-start xmlns="{EVENTS}"/>'


@pytest.mark.parametrize("datastore", ["running", "candidate"])
def test_a_lock_keeps_other_sessions_out(server, other, datastore):
    with other.locked(datastore):
        with refused("lock-denied") as error:
            server.session.lock(datastore)
        assert f">{other.session_id}<" in error.value.info
        with refused("in-use" if server.front_end == "builtin" else "lock-denied"):
            server.session.edit_config(ADD, target=datastore)
        with refused("lock-denied", "operation-failed"):
            server.session.unlock(datastore)
        other.edit_config(ADD, target=datastore)


def test_commit_fails_while_another_session_holds_candidate(builtin):
    with builtin.agent.connect() as other, other.locked("candidate"):
        other.edit_config(ADD, target="candidate")
        with refused("in-use"):
            builtin.session.commit()


def test_a_modified_candidate_cannot_be_locked(server, other):
    other.edit_config(ADD, target="candidate")
    with refused("lock-denied"):
        server.session.lock("candidate")


def test_locks_and_uncommitted_changes_go_with_a_dropped_connection(server):
    with RawClient(server.agent) as client:
        client.greet().ask(rpc("<lock><target><candidate/></target></lock>"))
        client.ask(rpc(f"<edit-config><target><candidate/></target>{ADD}</edit-config>"))
        assert NEW_PSID in server.stored("candidate")
    eventually(lambda: NEW_PSID not in server.stored("candidate"))
    with server.session.locked("candidate"):
        pass


def test_kill_session_ends_a_session_and_frees_its_lock(server, other):
    other.lock("running")
    server.session.kill_session(other.session_id)
    eventually(lambda: not other.connected)
    server.session.edit_config(ADD, target="running")
    for session_id in (server.session.session_id, "999999"):
        with refused("invalid-value"):
            server.session.kill_session(session_id)


def test_a_reader_may_read_and_nothing_else(server, viewer, other):
    server.edit(srv6={"psid": {"id": PSID, "description": "not in startup"}})
    assert PSID in viewer.get().xml
    assert "rule-list" not in viewer.get_config("running").xml
    for attempt in (
        lambda: viewer.edit_config(ADD, target="running"),
        lambda: viewer.edit_config(ADD, target="candidate"),
        lambda: viewer.copy_config("running", "startup"),
        lambda: viewer.delete_config("startup"),
        lambda: viewer.lock("running"),
        viewer.commit,
        viewer.discard_changes,
        lambda: viewer.kill_session(other.session_id),
        lambda: viewer.dispatch(etree.Element(f"{{{NAMESPACE}}}clear-counters")),
        lambda: call(viewer, "ping", "<policy>any</policy>"),
        lambda: call(viewer, "trace", "<policy>any</policy>"),
    ):
        with refused("access-denied"):
            attempt()


def test_nacm_rules_hide_data_and_notifications(server, viewer):
    def rules(operation):
        server.edit_xml(
            f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:p="{NAMESPACE}"
                xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0">
              <rule-list nc:operation="{operation}"><name>hide</name><group>read-only</group>
                <rule><name>psids</name><path>/p:path-segment/p:srv6/p:psid</path>
                  <action>deny</action></rule>
                <rule><name>events</name><notification-name>netconf-config-change</notification-name>
                  <action>deny</action></rule>
              </rule-list></nacm>"""
        )

    rules("create")
    try:
        visible = viewer.get(("subtree", document())).xml
        assert "p-flag-processing" in visible
        assert PSID not in visible
        subscribe(viewer, f'><netconf-config-change xmlns="{EVENTS}"/>{SESSION_START}')
        server.session.edit_config(ADD, target="running")
        with server.agent.connect():
            assert next_event(viewer).tag == f"{{{EVENTS}}}netconf-session-start"
    finally:
        rules("delete")


def test_a_local_session_is_notified(server, other):
    subscribe(other, f">{SESSION_START}")
    assert psid("show", f"--state-dir={server.agent.instance.state_dir}").returncode == 0
    assert next_event(other).tag == f"{{{EVENTS}}}netconf-session-start"


def test_each_commit_is_logged_with_its_user(server):
    before = server.agent.log.read_text().count("applied a commit by user 'admin'")
    server.session.edit_config(ADD, target="running")
    assert server.agent.log.read_text().count("applied a commit by user 'admin'") == before + 1


@pytest.mark.parametrize(
    "selection",
    [
        f'><netconf-config-change xmlns="{EVENTS}"/>',
        f"""xmlns:n="{EVENTS}" type="xpath" select="/n:netconf-config-change[n:datastore='running']">""",
    ],
    ids=["subtree", "xpath"],
)
def test_a_subscription_is_filtered_and_interleaves_with_rpcs(server, other, selection):
    subscribe(other, selection)
    with server.agent.connect():  # an event that the filter leaves out
        other.edit_config(ADD, target="running")

    event = next_event(other)
    assert event.tag == f"{{{EVENTS}}}netconf-config-change"
    assert event.findtext(".//{*}username") == "admin"
    assert event.findtext(".//{*}session-id") == other.session_id
    assert next_event(other, 0.2) is None


def test_a_large_commit_is_notified_in_a_small_notification(builtin):
    with builtin.agent.connect() as listener:
        subscribe(listener, f'><netconf-config-change xmlns="{EVENTS}"/>')
        builtin.session.edit_config(ADD, target="running")
        builtin.edit(srv6={"psid": psids(*numbered_psids(3000))})
        small, large = next_event(listener), next_event(listener)
    assert small.findtext(".//{*}operation") == "create"
    assert NEW_PSID in small.findtext(".//{*}target")
    assert [each.text.partition(":")[2] for each in large.iter("{*}target")] == ["path-segment"]


@pytest.mark.parametrize("event", [f'<stamp-event xmlns="{NAMESPACE}"/>', SESSION_START])
def test_a_commit_builds_no_notification_that_nobody_has_asked_for(builtin, event):
    with builtin.agent.connect() as listener:
        subscribe(listener, f">{event}")
        modules = "/sysrepo-monitoring:sysrepo-state/module[name='ietf-netconf-notifications']"
        reply = builtin.session.get(("xpath", modules)).xml
    assert "ietf-netconf-notifications" in reply
    assert "notification-sub" not in reply


def test_a_filter_that_crashes_on_an_event_ends_only_its_own_session(builtin):
    with builtin.agent.connect() as listener, builtin.agent.connect() as bystander:
        subscribe(bystander, f">{SESSION_START}")
        with suppress(RPCError):
            subscribe(listener, f'xmlns:n="{EVENTS}" type="xpath" select="/n:*[enum-value(..)]">')
        with builtin.agent.connect():
            assert next_event(bystander).tag == f"{{{EVENTS}}}netconf-session-start"
    assert builtin.counts(PSID)


def test_one_user_s_sessions_keep_nobody_else_out(builtin):
    with RawClient(builtin.agent, user="viewer") as viewer:
        channels = [viewer.transport.open_session() for _ in range(limits.SESSIONS)]
        for channel in channels:
            channel.invoke_subsystem("netconf")
        greetings = [channel.recv(1 << 16) for channel in channels]
        assert b"the limit of 64 sessions for a user" in greetings[-1]
        with builtin.agent.connect() as admin:
            admin.edit_config(ADD, target="running")
        assert psid("show", f"--state-dir={builtin.agent.instance.state_dir}").returncode == 0


def test_a_subscription_is_refused_what_is_not_offered(builtin):
    with builtin.agent.connect() as session:
        with refused("invalid-value"):
            session.create_subscription(stream_name="other")
        with refused("operation-failed"):
            session.create_subscription(start_time="2020-01-01T00:00:00Z")
        with refused("invalid-value"):
            session.create_subscription(("xpath", "/a["))
        session.create_subscription(("subtree", SESSION_START))
        with refused("operation-failed"):
            session.create_subscription()


def test_a_reader_cannot_write_by_creating_what_exists(server, viewer):
    with refused("access-denied", "data-exists"):
        sneaked = {"id": PSID, "description": "sneaked", "operation": "create"}
        viewer.edit_config(edit(srv6={"psid": sneaked}), target="running")
    assert "sneaked" not in server.session.get_config("running").xml
