"""What a user may not read has no effect on any reply to a read or a subscription."""

import random
import re
from contextlib import suppress

import pytest
from lxml import etree
from ncclient.operations import RPCError

from psid_agent.model import NAMESPACE
from tests.rig.documents import NC, document
from tests.rig.events import EVENTS, next_event, subscribe
from tests.rig.filters import TOP, Filters
from tests.rig.packets import NEW_PSID, PSID
from tests.rig.raw_netconf import RawClient, rpc

SECRETS = "Top secret, 16 octets", "a second key for the probes"
HIDDEN = "stamp/profile/key", "srv6/psid/description"
READS = "<get>{}</get>", "<get-config><source><running/></source>{}</get-config>"


@pytest.fixture
def keep(builtin):
    """Stores a secret in the model's own secret leaf, and in one that a rule hides."""

    def rule(operation):
        builtin.edit_xml(
            f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:p="{NAMESPACE}"
                xmlns:nc="{NC}"><rule-list nc:operation="{operation}">
              <name>hide</name><group>read-only</group>
              <rule><name>descriptions</name><action>deny</action>
                <path>/p:path-segment/p:srv6/p:psid/p:description</path></rule>
            </rule-list></nacm>"""
        )

    def keep(secret):
        builtin.edit(
            stamp={"profile": {"name": "signed", "key": secret, "operation": "replace"}},
            srv6={"psid": {"id": PSID, "description": secret, "operation": "replace"}},
        )

    rule("create")
    yield keep
    rule("delete")


def replies(agent, requests, user="viewer"):
    with RawClient(agent, user=user) as client:
        client.greet()
        return [etree.tostring(client.ask(rpc(each))) for each in requests]


@pytest.mark.parametrize(
    "selection",
    [
        f"""<filter type="xpath" select="{TOP}/stamp/profile[re-match('a', concat('(', key))]"/>""",
        f"""<filter type="xpath" select="{TOP}/stamp/profile[starts-with(key, 'T')]/name"/>""",
        f"""<filter type="xpath" select="{TOP}/stamp[contains(string(.), 'Top')]"/>""",
        f"<filter>{document(stamp={'profile': {'key': SECRETS[0]}})}</filter>",
        f"<filter>{document(srv6={'psid': {'description': SECRETS[0], 'id': ''}})}</filter>",
    ],
    ids=["an error", "a prefix", "an ancestor's text", "a content match", "a rule's leaf"],
)
def test_a_right_guess_gets_the_reply_of_a_wrong_one(builtin, keep, selection):
    requests, seen = [each.format(selection) for each in READS], {"viewer": [], "admin": []}
    for secret in (*SECRETS, None):
        keep(secret)
        for user, answers in seen.items():
            answers.append(replies(builtin.agent, requests, user))
    assert seen["viewer"][0] == seen["viewer"][1] == seen["viewer"][2]
    assert seen["admin"][0] != seen["admin"][1]


def test_configurations_that_differ_only_in_secrets_give_a_reader_the_same_replies(builtin, keep):
    filters = Filters(random.Random(12), HIDDEN, (*SECRETS, "T", "a"))
    # A filter that reaches the endpoint's statistics would see them change, so most read running.
    selections = [filters.element() for _ in range(200)]
    is_wide = re.compile(r"//|::|\.\.|[ (\[\"]/(?!path)").search
    requests = [READS[bool(is_wide(each))].format(each) for each in selections]
    seen = []
    for secret in (*SECRETS, None):
        keep(secret)
        seen.append(replies(builtin.agent, requests))
    assert sum(b"<name>signed" in each for each in seen[0]) > 10
    for request, first, *others in zip(requests, *seen, strict=True):
        assert others == [first, first], request


def test_a_change_of_a_secret_is_notified_only_to_those_who_may_read_it(builtin, keep):
    keep(SECRETS[0])
    with builtin.agent.connect("viewer") as viewer, builtin.agent.connect() as admin:
        for session in (viewer, admin):
            subscribe(session, f'><netconf-config-change xmlns="{EVENTS}"/>')
        keep(SECRETS[1])
        builtin.edit(srv6={"psid": {"id": NEW_PSID}})
        assert len(next_event(admin).findall("{*}edit")) == 2
        (first,) = next_event(viewer).iter("{*}target")
    assert NEW_PSID in first.text


def test_a_name_on_which_sysrepo_s_rules_crash_does_not_end_the_agent(builtin, keep):
    with builtin.agent.connect("viewer") as viewer:
        subscribe(viewer, f'><netconf-config-change xmlns="{EVENTS}"/>')
        builtin.edit(stamp={"profile": {"name": 'it\'s "odd"'}})
        with suppress(RPCError):
            viewer.get_config("running")
    assert builtin.counts(PSID)
