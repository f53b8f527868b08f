"""What a user may not read has no effect on the answer to that user's edits."""

import pytest
from lxml import etree

from tests.rig.documents import NC, document, psids
from tests.rig.edits import NACM, answer, as_config, outcome, rule, stored, viewer_rules
from tests.rig.packets import NEW_PSID, PSID

SECRET, GUESS = "the-secret-of-sixteen", "another-guess-entirely"
KEY = "/p:stamp/p:profile/p:key"
CALLS = rule("calls", "permit", "exec")

RIGHTS = {
    "a reader": [CALLS],
    "a writer of all else": [rule("key", "deny", "*", KEY), rule("rest", "permit", "*", ""), CALLS],
    "a writer of the key": [
        rule("key", "deny", "read", KEY),
        rule("rest", "permit", "*", ""),
        CALLS,
    ],
    "a creator of keys": [
        rule("key", "deny", "read update delete", KEY),
        rule("rest", "permit", "*", ""),
        CALLS,
    ],
}


def profile(**members):
    return document(stamp={"profile": {"name": "p", **members}})


def key_with(operation):
    return profile(key=SECRET).replace("<key>", f'<key nc:operation="{operation}">')


EDITS = [
    *map(key_with, ("merge", "replace", "create", "delete", "remove")),
    profile(key={"operation": "delete"}),
    profile(key={"operation": "remove"}),
    profile(key=SECRET, operation="replace"),
    profile(key=SECRET, operation="delete"),
    profile(key=SECRET, operation="create"),
    profile(operation="replace"),
    profile(operation="delete"),
    document(stamp={"operation": "remove"}),
]


def answers(router, viewer, key):
    """The viewer's answers to many requests, each with `key` stored."""
    admin, found = router.session, []

    def ask(call, *arguments, **options):
        admin.discard_changes()
        router.edit(stamp={"operation": "replace", "profile": {"name": "p", "key": key}})
        found.append(call(*arguments, **options))

    for xml in EDITS:
        ask(answer, viewer, xml, test_option="test-only")
        ask(answer, viewer, xml)
        assert found[-1] == found[-2], xml
        ask(answer, viewer, xml, "candidate")
    ask(answer, viewer, profile(key=SECRET), default_operation="none")
    for whole in (profile(key=SECRET), profile()):
        ask(outcome, viewer.validate, as_config(whole))
        source = f'<source xmlns="{NC}"><config>{whole}</config></source>'
        ask(outcome, viewer.copy_config, etree.fromstring(source), "candidate")
    ask(outcome, viewer.copy_config, "startup", "candidate")
    return found


@pytest.mark.parametrize("rules", RIGHTS.values(), ids=RIGHTS)
def test_no_answer_tells_a_right_guess_from_a_wrong_one_or_from_no_key(builtin, rules):
    with viewer_rules(builtin.session, *rules), builtin.agent.connect("viewer") as viewer:
        right, wrong, none = (answers(builtin, viewer, key) for key in (SECRET, GUESS, None))
    assert right == wrong == none
    assert GUESS not in str(wrong)
    assert "internal error" not in str(wrong)


def test_a_user_who_may_write_the_key_sets_it_and_one_who_may_not_edits_around_it(builtin):
    admin = builtin.session
    with builtin.agent.connect("viewer") as viewer:
        with viewer_rules(admin, *RIGHTS["a creator of keys"]):
            assert answer(viewer, profile(key=GUESS, operation="create")) == ("ok",)
        with viewer_rules(admin, *RIGHTS["a writer of the key"]):
            assert answer(viewer, profile(key=SECRET)) == ("ok",)
        with viewer_rules(admin, *RIGHTS["a writer of all else"]):
            assert answer(viewer, profile(timestamp={"format": "ntp"})) == ("ok",)
            assert answer(viewer, document(srv6={"psid": psids(PSID, operation="delete")})) == (
                "ok",
            )
            assert answer(viewer, profile(operation="replace"))[0] == "access-denied"
            viewer.copy_config("running", "startup")
    assert SECRET in stored(admin, "startup")
    admin.delete_config("startup")


@pytest.mark.parametrize("operation", ["merge", "create", "delete", "remove"])
def test_no_answer_tells_whether_a_hidden_entry_exists(builtin, operation):
    def ask(xml):
        return answer(viewer, xml)[0], answer(viewer, xml, test_option="test-only")[0]

    denied = "access-denied", "access-denied"
    hidden = rule("psids", "deny", "*", "/p:srv6/p:psid")
    with viewer_rules(builtin.session, hidden, CALLS), builtin.agent.connect("viewer") as viewer:
        for psid in (PSID, NEW_PSID):
            assert ask(document(srv6={"psid": psids(psid, operation=operation)})) == denied
        for name in ("admin", "nobody"):
            entry = f'<rule-list nc:operation="{operation}"><name>{name}</name></rule-list>'
            assert ask(f'<nacm xmlns="{NACM}">{entry}</nacm>') == denied


def test_a_refusal_does_not_name_a_hidden_node(builtin):
    builtin.edit(srv6={"psid": psids(NEW_PSID, locator="main")})
    rules = rule("psids", "deny", "*", "/p:srv6/p:psid"), rule("rest", "permit", "*", ""), CALLS
    moved = document(srv6={"locator": {"name": "main", "prefix": "2001:db8:99::/48"}})
    deleted = document(srv6={"locator": {"name": "main", "operation": "delete"}})
    with viewer_rules(builtin.session, *rules), builtin.agent.connect("viewer") as viewer:
        for xml in (moved, deleted):
            refusals = [answer(viewer, xml), answer(viewer, xml, test_option="test-only")]
            viewer.edit_config(as_config(xml), target="candidate")
            refusals += [outcome(viewer.validate, "candidate"), outcome(viewer.commit)]
            viewer.discard_changes()
            assert ("ok",) not in refusals
            assert NEW_PSID not in str(refusals)


def test_a_reader_s_refused_create_does_not_overwrite_the_key(builtin):
    builtin.edit_xml(profile(key=SECRET))
    with viewer_rules(builtin.session, CALLS), builtin.agent.connect("viewer") as viewer:
        assert answer(viewer, profile(key=GUESS, operation="create"))[0] == "access-denied"
        assert answer(viewer, profile(down_after=7, operation="create"))[0] == "data-exists"
    assert SECRET in stored(builtin.session)
    assert "down-after" not in stored(builtin.session)


def test_a_denied_write_is_counted(builtin):
    def denied():
        reply = builtin.session.get(
            ("subtree", f'<nacm xmlns="{NACM}"><denied-data-writes/></nacm>')
        )
        return int(reply.data_ele.findtext(".//{*}denied-data-writes"))

    before = denied()
    with viewer_rules(builtin.session, CALLS), builtin.agent.connect("viewer") as viewer:
        assert answer(viewer, profile())[0] == "access-denied"
    assert denied() == before + 1


def test_a_restricted_user_cannot_write_a_key_that_no_path_can_name(builtin):
    xml = profile(name="a'b\"c")
    rules = RIGHTS["a writer of all else"]
    with viewer_rules(builtin.session, *rules), builtin.agent.connect("viewer") as viewer:
        assert answer(viewer, xml)[0] == "invalid-value"
    assert answer(builtin.session, xml) == ("ok",)


def test_test_only_reads_a_rule_s_path_as_sysrepo_does(builtin):
    xml, rules = profile(key_file="file"), RIGHTS["a writer of all else"]
    with viewer_rules(builtin.session, *rules), builtin.agent.connect("viewer") as viewer:
        tested = answer(viewer, xml, "candidate", test_option="test-only")
        assert tested == answer(viewer, xml, "candidate")
