"""edit-config, edit-data, copy-config and validate, and the errors that they give."""

import pytest
from lxml import etree

from psid_agent.model import NAMESPACE
from tests.rig.documents import NC, document, edit, policy, psids, sid
from tests.rig.packets import DT46, END, FAR, NEW_PSID, OTHER_PSID, PSID
from tests.rig.rpc_errors import refused

ADD = edit(srv6={"psid": psids(NEW_PSID)})
BREAKS_A_RULE = edit(srv6={"psid": psids(NEW_PSID, DT46)})
BOTH = {PSID, OTHER_PSID}

TWINS = [{"name": name, "color": 1, "endpoint": "192.0.2.1"} for name in "ab"]
NO_SEGMENT = {"name": "p", "candidate_path": {"name": "c", "segment_list": {"name": "l"}}}
EMPTY_SEGMENT = policy("p", [], [FAR], segment={"index": 1})

# The edit; error-tag; error-app-tag; a part of the path; a part of the message.
ERRORS = {
    "a value out of range": (
        {"srv6": {"p_flag_bit": 8}}, "invalid-value", None, "p-flag-bit", "flag bits 0 to 7",
    ),
    "a misspelt leaf": ({"srv6": {"p_flag": 1}}, "unknown-element", None, "srv6", "p-flag"),
    "creating what exists": (
        {"srv6": {"psid": {"id": PSID, "operation": "create"}}}, "data-exists", None, "", "exists",
    ),
    "deleting what does not": (
        {"srv6": {"psid": {"id": NEW_PSID, "operation": "delete"}}}, "data-missing", None, "", "",
    ),
    "an entry without its key": (
        {"srv6": {"psid": {"description": "x"}}}, "missing-element", None, "psid", '"id"',
    ),
    "a dangling reference": (
        {"srv6": {"psid": psids(NEW_PSID, locator="x")}},
        "data-missing", "instance-required", "locator", '"x"',
    ),
    "two policies with one identity": (
        {"policy": TWINS}, "operation-failed", "data-not-unique", "policy", "Unique",
    ),
    "a list with no segment": (
        {"policy": NO_SEGMENT}, "operation-failed", "too-few-elements", "segment", "",
    ),
    "a segment with no value": (
        {"policy": EMPTY_SEGMENT}, "data-missing", "missing-choice", "segment", "",
    ),
    "a rule of the model": (
        {"srv6": {"psid": psids(END)}}, "invalid-value", None, f"id='{END}']", "also a local SID",
    ),
}  # fmt: skip


@pytest.mark.parametrize(("members", "tag", "app_tag", "path", "text"), ERRORS.values(), ids=ERRORS)
def test_an_error_has_its_tag_path_and_message(server, members, tag, app_tag, path, text):
    with refused(tag) as error:
        server.edit(**members)
    assert error.value.app_tag == app_tag
    assert text in error.value.message
    if server.front_end == "builtin":  # error-path is optional, and netopeer2 often has none
        assert path in (error.value.path or "")
    assert server.stored() == BOTH


def test_the_error_path_is_an_xpath_that_selects_the_node(server):
    config = edit(srv6={"local_sid": sid("2001:db8:99::", "end", locator="main")})
    with refused("invalid-value") as error:
        server.session.edit_config(config, target="running")
    path = error.value.xml.find("{*}error-path")
    prefixes = {prefix: namespace for prefix, namespace in path.nsmap.items() if prefix}
    top = etree.fromstring(etree.tostring(etree.fromstring(config)[0]))
    (node,) = top.xpath(path.text, namespaces=prefixes)
    assert node.tag == f"{{{NAMESPACE}}}local-sid"


def test_a_refusal_reads_the_same_through_commit(server):
    server.session.edit_config(BREAKS_A_RULE, target="candidate")
    with refused("invalid-value") as error:
        server.session.commit()
    assert DT46 in error.value.path
    assert "also a local SID" in error.value.message
    assert not server.counts(NEW_PSID)


def test_a_delete_without_its_namespace_never_creates_the_entry(server):
    config = ADD.replace("<psid>", '<psid operation="delete">')
    with refused("unknown-attribute", "operation-failed", "malformed-message", "missing-attribute"):
        server.session.edit_config(config, target="running")
    assert server.stored() == BOTH


def test_config_needs_no_namespace(builtin):
    builtin.session.edit_config(ADD.replace(f'<config xmlns="{NC}">', "<config>"), target="running")
    assert builtin.counts(NEW_PSID)


def test_a_misspelling_beside_a_deleted_leaf_is_still_an_error(builtin):
    with refused("unknown-element"):
        builtin.edit(srv6={"p_flag_processing": {"operation": "delete"}, "p_flag": 1})
    with refused("invalid-value"):
        builtin.edit(srv6={"p_flag_processing": {"operation": "delete"}, "p_flag_bit": 9})
    assert builtin.counts(PSID)


def test_get_config_can_be_sent_back_under_any_prefixes(server):
    before = server.session.get_config("running", ("subtree", document())).data_ele[0]
    server.edit(srv6={"operation": "delete"})
    prefixed = etree.tostring(before, encoding="unicode").replace("xmlns=", "xmlns:q=")
    prefixed = prefixed.replace("<", "<q:").replace("<q:/", "</q:").replace(">end", ">q:end")

    server.edit_xml(prefixed)

    after = server.session.get_config("running", ("subtree", document())).data_ele[0]
    assert etree.tostring(after) == etree.tostring(before)


def test_rollback_on_error_leaves_nothing_half_done(server):
    with refused("invalid-value"):
        server.session.edit_config(
            BREAKS_A_RULE, target="running", error_option="rollback-on-error"
        )
    assert server.stored() == BOTH


def test_default_operation_none_changes_only_what_is_marked(server):
    deletion = {"id": OTHER_PSID, "operation": "delete"}
    config = edit(srv6={"p_flag_processing": False, "psid": deletion})
    server.session.edit_config(config, target="running", default_operation="none")
    assert server.stored() == {PSID}
    assert server.counts(PSID)


def test_test_only_checks_and_changes_nothing(server):
    server.session.edit_config(ADD, target="running", test_option="test-only")
    dangling = edit(srv6={"psid": psids(NEW_PSID, locator="x")})
    with refused("data-missing"):
        server.session.edit_config(dangling, target="running", test_option="test-only")
    assert server.stored() == BOTH


def test_validate_checks_candidate_and_whole_documents(server):
    server.session.validate("candidate")
    server.session.validate(etree.fromstring(ADD))
    server.session.edit_config(
        edit(srv6={"psid": psids(NEW_PSID, locator="x")}), target="candidate"
    )
    with refused("data-missing"):
        server.session.validate("candidate")


def test_validation_applies_the_model_s_rules_too(builtin):
    with refused("invalid-value"):
        builtin.session.edit_config(BREAKS_A_RULE, target="running", test_option="test-only")
    builtin.session.edit_config(BREAKS_A_RULE, target="candidate")
    with refused("invalid-value"):
        builtin.session.validate("candidate")
    with refused("invalid-value"):
        builtin.session.validate(etree.fromstring(edit(policy=policy("p", [], [FAR]))))


def test_candidate_reaches_the_dataplane_at_commit_and_not_before(server):
    server.session.edit_config(ADD, target="candidate")
    assert NEW_PSID in server.stored("candidate")
    assert not server.counts(NEW_PSID)
    server.session.commit()
    assert server.counts(NEW_PSID)


def test_discard_changes_makes_candidate_running_again(server):
    server.session.edit_config(ADD, target="candidate")
    server.session.discard_changes()
    assert server.stored("candidate") == BOTH


def test_startup_is_saved_restored_and_deleted(server):
    server.session.copy_config("running", "startup")
    server.edit(srv6={"psid": psids(NEW_PSID)})
    assert server.stored("startup") == BOTH
    server.session.copy_config("startup", "running")
    assert not server.counts(NEW_PSID)
    server.session.delete_config("startup")
    assert server.stored("startup") == set()
    server.session.copy_config("running", "startup")


def test_a_startup_that_the_agent_could_not_start_with_is_refused(server):
    server.session.edit_config(BREAKS_A_RULE, target="candidate")
    with refused("invalid-value"):
        server.session.copy_config("candidate", "startup")


def test_copy_config_takes_a_document(server):
    source = etree.fromstring(f'<source xmlns="{NC}">{ADD}</source>')
    server.session.copy_config(source, "candidate")
    assert server.stored("candidate") == {NEW_PSID}
    with refused("invalid-value"):
        server.session.copy_config("running", "running")


def test_edit_data_edits_an_nmda_datastore(server):
    def edit_data(datastore):
        return server.session.dispatch(
            etree.fromstring(
                '<edit-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda" '
                'xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores">'
                f"<datastore>ds:{datastore}</datastore>"
                f"<config>{document(srv6={'psid': psids(NEW_PSID)})}</config></edit-data>"
            )
        )

    edit_data("running")
    assert server.counts(NEW_PSID)
    with refused("invalid-value"):
        edit_data("operational")


def test_replacing_all_of_running_does_not_lock_the_administrator_out(builtin):
    builtin.session.edit_config(ADD, target="running", default_operation="replace")
    assert builtin.stored() == {NEW_PSID}
    builtin.session.copy_config(etree.fromstring(f'<source xmlns="{NC}">{ADD}</source>'), "running")
    builtin.configure()
    assert builtin.counts(PSID)


def test_removing_every_nacm_rule_is_refused(server):
    nacm = f'xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:nc="{NC}"'
    with refused("invalid-value"):
        server.edit_xml(f'<nacm {nacm} nc:operation="delete"/>')
