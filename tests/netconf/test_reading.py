"""get, get-config and get-data with their filters, and what the server says of itself."""

import subprocess

import pytest
from lxml import etree

from psid_agent.model import NAMESPACE
from tests.rig.documents import document
from tests.rig.packets import DT4, DT46, OTHER_PSID, PSID, srv6
from tests.rig.rpc_errors import refused

MONITORING = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"
MODES = ["explicit", "trim", "report-all", "report-all-tagged"]


def texts(reply, name):
    return [node.text for node in etree.fromstring(reply.xml.encode()).iter(f"{{*}}{name}")]


def monitored(server, part):
    return server.session.get(
        ("subtree", f'<netconf-state xmlns="{MONITORING}"><{part}/></netconf-state>')
    )


def get_data(server, datastore, parameters):
    return server.session.dispatch(
        etree.fromstring(
            '<get-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda" '
            f'xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores" xmlns:p="{NAMESPACE}">'
            f"<datastore>ds:{datastore}</datastore>{parameters}</get-data>"
        )
    )


def test_get_returns_configuration_and_state_together(server):
    server.edit(srv6={"psid": {"id": PSID, "description": "gold"}})
    server.forward(srv6([DT46], PSID))
    reply = server.session.get(("subtree", document(srv6={"psid": {"id": PSID}})))
    assert (texts(reply, "description"), texts(reply, "packets")) == (["gold"], ["1"])
    assert texts(server.session.get_config("running"), "packets") == []


def test_get_needs_no_filter(server):
    assert set(texts(server.session.get(), "id")) >= {PSID, OTHER_PSID}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("operation", ["get", "get_config"])
def test_key_and_identity_filters_work_in_every_defaults_mode(server, mode, operation):
    def read(**srv6):
        source = ["running"] if operation == "get_config" else []
        subtree = "subtree", document(srv6=srv6)
        return getattr(server.session, operation)(*source, filter=subtree, with_defaults=mode)

    assert texts(read(psid={"id": ""}), "id") == [PSID, OTHER_PSID]
    assert texts(read(psid={"id": "2001:DB8:C:F002:0::"}), "id") == [OTHER_PSID]
    assert texts(read(local_sid={"behavior": "end-dt4"}), "sid") == [DT4]


@pytest.mark.parametrize("operation", ["get", "get_config"])
def test_with_defaults_modes(server, operation):
    server.edit(srv6={"intermediate_processing": False})  # set, to its default

    def leaves(mode):
        source = ["running"] if operation == "get_config" else []
        reply = getattr(server.session, operation)(
            *source, ("subtree", document()), with_defaults=mode
        )
        return texts(reply, "intermediate-processing"), texts(reply, "p-flag-bit"), reply.xml

    assert leaves("explicit")[:2] == (["false"], [])
    assert leaves("trim")[:2] == ([], [])
    assert leaves("report-all")[:2] == (["false", "false"], ["7"])
    assert 'default="true"' in leaves("report-all-tagged")[2]


def test_an_xpath_filter_selects_by_state_and_by_identity(server):
    server.forward(srv6([DT46], OTHER_PSID))

    def select(xpath):
        return server.session.get(("xpath", ({"x": NAMESPACE}, f"/x:path-segment/x:srv6/{xpath}")))

    assert texts(select("x:psid[x:counters/x:packets > 0]"), "id") == [OTHER_PSID]
    assert texts(select(f"x:psid[x:id='{PSID}'] | //x:psid/x:counters"), "packets") == ["0", "1"]
    assert texts(select("x:local-sid[x:behavior='x:end-dt4']"), "sid") == [DT4]
    with refused("invalid-value", "operation-failed", "malformed-message"):
        select("x:psid[")


def test_filters_that_match_nothing_return_nothing(server):
    for subtree in ('<other xmlns="urn:example"/>', document(srv6={"psid": {"id": "::9"}})):
        assert texts(server.session.get(("subtree", subtree)), "id") == []
    assert len(server.session.get("<filter/>").data_ele) == 0


def test_a_filter_needs_no_namespace_and_may_use_module_names(builtin):
    bare = "<path-segment><srv6><psid><id/></psid></srv6></path-segment>"
    assert texts(builtin.session.get(("subtree", bare)), "id") == [PSID, OTHER_PSID]
    by_name = "/path-segment:path-segment/srv6/psid/id"
    assert texts(builtin.session.get(("xpath", by_name)), "id") == [PSID, OTHER_PSID]


def test_get_data_reads_each_datastore(server):
    xpath = "<xpath-filter>/p:path-segment/p:srv6</xpath-filter>"
    assert texts(get_data(server, "running", xpath), "packets") == []
    state = get_data(server, "operational", f"{xpath}<config-filter>false</config-filter>")
    assert (texts(state, "packets"), texts(state, "behavior")) == (["0", "0"], [])
    subtree = f"<subtree-filter>{document(srv6='')}</subtree-filter>"
    shallow = get_data(server, "running", f"{subtree}<max-depth>2</max-depth>")
    assert (texts(shallow, "p-flag-processing"), texts(shallow, "behavior")) == (["true"], [])


def test_every_schema_can_be_fetched_and_the_set_compiles(server, tmp_path):
    for schema in monitored(server, "schemas").data_ele.iter("{*}schema"):
        name, version = schema.findtext("{*}identifier"), schema.findtext("{*}version")
        if schema.findtext("{*}format").endswith("yang"):
            file = f"{name}@{version}.yang" if version else f"{name}.yang"
            (tmp_path / file).write_text(server.session.get_schema(name, version or None).data)
    assert len(list(tmp_path.glob("path-segment-srv6@*"))) == 1
    (module,) = tmp_path.glob("path-segment@*")
    subprocess.run(["yanglint", "-D", "-p", tmp_path, module], check=True)
    with refused("invalid-value"):
        server.session.get_schema("no-such-module")


def test_the_yang_library_lists_the_module_under_the_advertised_content_id(server):
    library = '<yang-library xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-library"/>'
    reply = server.session.get(("subtree", library))
    assert {"path-segment", "path-segment-srv6"} <= set(texts(reply, "name"))
    (capability,) = (c for c in server.session.server_capabilities if ":yang-library:1.1" in c)
    assert capability.endswith(f"content-id={texts(reply, 'content-id')[0]}")


def test_monitoring_shows_sessions_and_locks(server, other):
    with other.locked("candidate"):
        assert texts(monitored(server, "datastores"), "locked-by-session") == [other.session_id]
    assert {other.session_id, server.session.session_id} <= set(
        texts(monitored(server, "sessions"), "session-id")
    )
    assert int(texts(monitored(server, "statistics"), "in-rpcs")[0]) > 2


def test_get_data_on_operational_has_the_defaults_in_use(builtin):
    xpath = "<xpath-filter>/p:path-segment/p:srv6/p:p-flag-bit</xpath-filter>"
    assert texts(get_data(builtin, "operational", xpath), "p-flag-bit") == ["7"]
    assert texts(get_data(builtin, "running", xpath), "p-flag-bit") == []


@pytest.mark.parametrize("datastore", ["running", "operational"])
@pytest.mark.parametrize(
    ("xpath", "depth", "deepest"),
    [
        ("/p:path-segment", 1, {"path-segment"}),
        ("/p:path-segment", 2, {"dataplane", "srv6"}),
        ("/p:path-segment/p:srv6", 1, {"srv6"}),
        ("/p:path-segment/p:srv6/p:locator", 1, {"name"}),
        ("/p:path-segment/p:srv6/p:locator", 2, {"name", "prefix"}),
    ],
)
def test_max_depth_counts_the_selected_node_as_one(builtin, datastore, xpath, depth, deepest):
    trim = "<with-defaults>trim</with-defaults><config-filter>true</config-filter>"
    parameters = f"<xpath-filter>{xpath}</xpath-filter><max-depth>{depth}</max-depth>{trim}"
    reply = etree.fromstring(get_data(builtin, datastore, parameters).xml.encode())
    found = {etree.QName(node).localname for node in reply.iter() if not len(node)}
    assert found - {"mpls", "oam", "stamp"} == deepest


@pytest.mark.parametrize("name", ["it's", 'a "b"', "'] | //*['\"", "x:y"])
def test_a_content_match_is_text_and_never_xpath(builtin, name):
    builtin.edit(srv6={"psid": {"id": PSID, "description": name}})
    subtree = document(srv6={"psid": {"description": name}})
    reply = builtin.session.get_config("running", ("subtree", subtree))
    assert (texts(reply, "id"), texts(reply, "description")) == ([PSID], [name])


def test_content_matches_beside_selections_return_only_those(builtin):
    subtree = document(srv6={"p_flag_processing": True, "psid": [{"id": PSID}, {"id": "::9"}]})
    reply = builtin.session.get(("subtree", subtree))
    assert (texts(reply, "p-flag-processing"), texts(reply, "id")) == (["true"], [PSID])
    assert texts(reply, "behavior") == []


def test_a_predicate_sees_the_whole_datastore(builtin):
    top = "/path-segment:path-segment"
    for condition in ("../p-flag-processing='true'", f"{top}/dataplane/interface/attachment"):
        reply = builtin.session.get(("xpath", f"{top}/srv6/psid[id='{PSID}'][{condition}]/id"))
        assert texts(reply, "id") == [PSID]
