"""edit-config, edit-data, copy-config and validate, and the errors that they give."""

from pathlib import Path

import pytest
from lxml import etree

from psid_agent import remote
from psid_agent.model import NAMESPACE
from tests.rig.documents import NC, document, edit, policy, psids, sid
from tests.rig.edits import NACM, YANG, answer, stored
from tests.rig.packets import END, FAR, NEW_PSID, OTHER_PSID, PSID
from tests.rig.raw_netconf import RawClient, rpc
from tests.rig.rpc_errors import refused

ADD = edit(srv6={"psid": psids(NEW_PSID)})
BREAKS_A_RULE = edit(srv6={"psid": psids(NEW_PSID, FAR, locator="main")})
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
        {"srv6": {"psid": psids(FAR, locator="main")}},
        "invalid-value", None, f"id='{FAR}']", "is outside",
    ),
    "a must": (
        {"srv6": {"psid": psids(END)}},
        "operation-failed", "must-violation", f"sid='{END}']", "cannot be a local SID",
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
    assert FAR in error.value.path
    assert "is outside" in error.value.message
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
        builtin.session.validate(etree.fromstring(edit(srv6={"source_address": "ff02::1"})))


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


def top(content):
    return f'<path-segment xmlns="{NAMESPACE}">{content}</path-segment>'


def srv6(content):
    return top(f"<srv6>{content}</srv6>")


def in_policy(content, attributes=""):
    return top(f"<policy {attributes}><name>a</name>{content}</policy>")


def in_segment(content):
    segment = f"<segment><index>1</index>{content}</segment>"
    path = f"<name>main</name><segment-list><name>list</name>{segment}</segment-list>"
    return in_policy(f"<candidate-path>{path}</candidate-path>")


def nacm(content):
    return f'<nacm xmlns="{NACM}">{content}</nacm>'


DELETE, REMOVE, MERGE = (f'nc:operation="{name}"' for name in ("delete", "remove", "merge"))
ID = f"<id>{PSID}</id>"
BIT = "<p-flag-bit>{}</p-flag-bit>".format

UNCLEAR = {
    "a deleted entry with no key": (top(f"<policy {DELETE}/>"), "missing-element"),
    "a removed entry with no key": (srv6(f"<psid {REMOVE}> </psid>"), "missing-element"),
    "an entry with only a deleted leaf": (top(f"<policy><color {REMOVE}/></policy>"), "missing-element"),
    "an empty leaf-list entry": (in_policy(f"<prefix {DELETE}/>"), "missing-element"),
    "an empty deleted key": (srv6(f"<psid {DELETE}><id {DELETE}/></psid>"), "missing-element"),
    "an empty key": (srv6(f"<psid {DELETE}><id/></psid>"), "invalid-value"),
    "a rule list with no key": (nacm(f"<rule-list {DELETE}/>"), "missing-element"),
    "an empty group member": (
        nacm(f"<groups><group><name>read-only</name><user-name {DELETE}/></group></groups>"),
        "missing-element",
    ),
    "two keys": (srv6(f"<psid {DELETE}>{ID}<id>{OTHER_PSID}</id></psid>"), "bad-element"),
    "one key twice": (srv6(f"<psid>{ID}{ID}</psid>"), "bad-element"),
    "an operation on a key": (srv6(f"<psid><id {DELETE}>{PSID}</id></psid>"), "bad-attribute"),
    "two values of a leaf": (srv6(BIT(5) + BIT(6)), "bad-element"),
    "a leaf both set and deleted": (srv6(f"{BIT(5)}<p-flag-bit {REMOVE}/>"), "bad-element"),
    "an entry both merged and deleted": (
        srv6(f"<psid>{ID}</psid><psid {DELETE}><id>{PSID.upper()}</id></psid>"), "bad-element",
    ),
    "a container both deleted and merged": (
        top(f"<srv6 {DELETE}/><srv6>{BIT(5)}</srv6>"), "bad-element",
    ),
    "the top both merged and deleted": (
        srv6(BIT(5)) + f'<path-segment xmlns="{NAMESPACE}" {DELETE}/>', "bad-element",
    ),
    "two cases of a choice": (in_segment(f"<sid>{FAR}</sid><label>16</label>"), "bad-element"),
    "a merge inside a removal": (
        top(f"<policy {REMOVE}><name>none</name><color {MERGE}>1</color></policy>"), "bad-attribute",
    ),
    "a deleted leaf with a bad value": (srv6(f"<p-flag-bit {REMOVE}>x</p-flag-bit>"), "invalid-value"),
    "a deleted node that is unknown": (srv6(f"<p-flag {REMOVE}/>"), "unknown-element"),
    "a deleted state leaf": (top(f"<srv6><counters {REMOVE}/></srv6>"), "unknown-element"),
    "text in a container": (top(f"<srv6 {DELETE}>{PSID}</srv6>"), "invalid-value"),
    "text after a deleted leaf": (srv6(f"<p-flag-bit {REMOVE}/>7"), "invalid-value"),
    "text in config": ("delete" + srv6(BIT(5)), "bad-element"),
    "an unknown operation": (srv6(f'<psid nc:operation="purge">{ID}</psid>'), "invalid-value"),
    "an operation of sysrepo's own": (
        srv6(f'<psid xmlns:s="http://www.sysrepo.org/yang/sysrepo" s:operation="purge">{ID}</psid>'),
        "unknown-attribute",
    ),
    "an operation of a diff": (srv6(f'<psid y:operation="delete">{ID}</psid>'), "unknown-attribute"),
    "insert where order is the system's": (in_policy("", 'y:insert="first"'), "unknown-attribute"),
    "insert with no anchor": (
        nacm('<rule-list y:insert="after"><name>x</name></rule-list>'), "missing-attribute",
    ),
    "creating what exists, with a new leaf": (
        srv6(f'<psid nc:operation="create">{ID}<description>x</description></psid>'), "data-exists",
    ),
    "a default beside a failed deletion": (
        srv6(f"{BIT(7)}<psid {DELETE}><id>{NEW_PSID}</id></psid>"), "data-missing",
    ),
    "a false default": (
        srv6('<p-flag-bit xmlns:d="urn:ietf:params:xml:ns:netconf:default:1.0" d:default="true">'
             "5</p-flag-bit>"),
        "invalid-value",
    ),
}  # fmt: skip


@pytest.fixture
def steering(builtin):
    builtin.edit(
        policy=[
            policy("a", ["198.51.100.0/24", "198.51.101.0/24"], [FAR], "2001:db8:d:f001::"),
            policy("b", [], [FAR], "2001:db8:d:f002::"),
        ]
    )
    return builtin


@pytest.mark.parametrize(("xml", "tag"), UNCLEAR.values(), ids=UNCLEAR)
def test_an_edit_that_is_unclear_about_what_it_names_changes_nothing(steering, xml, tag):
    session = steering.session
    for target in ("running", "candidate"):
        before = stored(session, target)
        assert answer(session, xml, target, test_option="test-only")[0] == tag
        assert answer(session, xml, target)[0] == tag
        assert stored(session, target) == before


@pytest.mark.parametrize("value", ["", " ", "true", "false"])
def test_a_leaf_is_deleted_whatever_its_value(builtin, value):
    deletion = srv6(f"<p-flag-processing {DELETE}>{value}</p-flag-processing>")
    assert answer(builtin.session, deletion) == ("ok",)
    assert "p-flag-processing" not in stored(builtin.session)
    assert answer(builtin.session, deletion)[0] == "data-missing"


def test_an_entry_may_be_merged_twice_if_the_two_agree(builtin):
    builtin.edit(
        srv6={"psid": [*psids(NEW_PSID, description="x"), *psids(NEW_PSID, locator="main")]}
    )
    assert "<locator>main</locator>" in stored(builtin.session)
    with refused("bad-element"):
        builtin.edit(srv6={"psid": [{"id": PSID, "description": text} for text in "xy"]})


@pytest.mark.parametrize("target", ["running", "candidate"])
def test_one_case_of_a_choice_takes_the_place_of_another(builtin, target):
    builtin.edit(policy=policy("a", [], [FAR], "2001:db8:d:f001::"))
    xml = document(policy=policy("a", [], [16001], 15001))
    assert answer(builtin.session, xml, target, test_option="test-only") == ("ok",)
    assert answer(builtin.session, xml, target) == ("ok",)
    assert FAR not in stored(builtin.session, target)


@pytest.mark.parametrize(
    ("xml", "tag"),
    [
        (srv6(f"<psid {DELETE}>{ID}</psid>"), "unknown-attribute"),
        (srv6(f"<psid>{ID}</psid>" * 2), "bad-element"),
        (top(f"<srv6/><srv6>{BIT(5)}</srv6>"), "bad-element"),
        ("text", "bad-element"),
    ],
)
def test_a_whole_configuration_has_no_operations_and_no_repeats(builtin, xml, tag):
    config = f'<config xmlns="{NC}" xmlns:nc="{NC}">{xml}</config>'
    with refused(tag):
        builtin.session.copy_config(f'<source xmlns="{NC}">{config}</source>', "candidate")
    with refused(tag):
        builtin.session.validate(etree.fromstring(config))
    assert builtin.stored("candidate") == BOTH


EXAMPLES = sorted(Path(__file__).parents[2].glob("examples/*/*.xml"))


def test_test_only_and_validate_accept_every_example(builtin):
    assert EXAMPLES
    for example in EXAMPLES:
        xml = etree.tostring(etree.parse(example).getroot(), encoding="unicode")
        options = {"test_option": "test-only", "default_operation": "replace"}
        assert answer(builtin.session, xml, **options) == ("ok",), example
        builtin.session.validate(etree.fromstring(remote.as_edit(xml)))
    builtin.session.validate(etree.fromstring(remote.as_edit("")))
    assert builtin.stored() == BOTH


def test_test_only_meets_the_refusals_that_are_not_about_the_data(builtin):
    def both(session, xml):
        tested = answer(session, xml, test_option="test-only")
        assert tested == answer(session, xml)
        return tested[0]

    with builtin.agent.connect("viewer") as viewer:
        assert both(viewer, srv6(BIT(5))) == "access-denied"
    with builtin.agent.connect() as other, other.locked("running"):
        assert both(builtin.session, srv6(BIT(5))) == "in-use"
    assert both(builtin.session, f'<nacm xmlns="{NACM}" {DELETE}/>') == "invalid-value"


def test_a_key_that_comes_last_still_says_which_entry_is_meant(builtin):
    late = f"<description {REMOVE}/><id>{OTHER_PSID}</id>"
    assert answer(builtin.session, srv6(f"<psid {DELETE}>{late}</psid>")) == ("ok",)
    assert builtin.stored() == {PSID}


def test_insert_puts_an_entry_next_to_one_that_exists(builtin):
    def insert(anchor):
        attributes = f"""xmlns:n="{NACM}" y:insert="before" y:key="[n:name='{anchor}']" """
        config = nacm(f'<rule-list xmlns:y="{YANG}" {attributes}><name>new</name></rule-list>')
        request = f"<target><candidate/></target><config>{config}</config>"
        with RawClient(builtin.agent).greet() as client:  # ncclient would drop the prefix
            return client.ask(rpc(f"<edit-config>{request}</edit-config>"))

    assert insert("none").findtext(".//{*}error-app-tag") == "missing-instance"
    insert("read-only")
    rules = etree.fromstring(stored(builtin.session, "candidate"))
    names = [name.text for name in rules.iterfind(".//{*}rule-list/{*}name")]
    assert names == ["admin", "new", "read-only"]
