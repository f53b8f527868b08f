"""--domain, on the example networks with one thing changed."""

import shutil

import pytest

from psid_agent import shipped
from tests.rig.commands import validate
from tests.rig.corpus import labelled
from tests.rig.documents import document, policy, psids, sid, tenant

EXAMPLES = sorted(
    {str(file.parent.relative_to(shipped.EXAMPLES)) for file in shipped.EXAMPLES.rglob("*.xml")}
)

# The example and its file; a text and its replacement; the two files named; the message.
MISTAKES = {
    "a wrong PSID": (
        "srv6/headend", "<psid>2001:db8:c:f002::", "<psid>2001:db8:c:f009::",
        "headend", "egress", "has no PSID 2001:db8:c:f009::",
    ),
    "processing off at the egress": (
        "srv6/headend", "<p-flag-processing>true", "<p-flag-processing>false",
        "egress", "headend", "p-flag-processing is off",
    ),
    "PSP at the penultimate segment": (
        "srv6/transit2", "<behavior>end</behavior>", "<behavior>end</behavior><flavor>psp</flavor>",
        "headend", "transit2", "has the psp flavor",
    ),
    "a decapsulating SID in the middle": (
        "srv6/transit2", "<behavior>end<", "<behavior>end-dt6<", "egress", "transit2", "must be last",
    ),
    "a label that the egress does not own": (
        "mpls/egress", "<psid>15001", "<psid>15002", "egress", "headend", "owns no PSID 15002",
    ),
    "the same behind a binding label": (
        "mpls-nested/headend", "<psid>15400", "<psid>15402", "headend", "egress", "owns no PSID",
    ),
    "two owners in the SRGB": (
        "mpls/transit1", "<learned>true", "<learned>false", "transit1", "egress", "owns 20001 too",
    ),
    "another timestamp offset": (
        "stamp/egress", "tsf</behavior>", "tsf</behavior><timestamp><offset>32</offset></timestamp>",
        "headend", "egress", "expects ptp at offset 16, and stamp/egress.xml writes ptp at offset 32",
    ),
    "a reflector that is none": (
        "stamp/egress", "end-tsf<", "end<", "headend", "egress", "does not timestamp",
    ),
    "a way back that is not the far end's": (
        "stamp/egress", "c:e000::</sid></reverse-segment>", "c:75f::</sid></reverse-segment>",
        "egress", "headend", "is not the list that stamp/headend.xml sends back on",
    ),
    "two kinds of bidirectional path": (
        "stamp/egress", "co-routed", "associated", "egress", "headend", "co-routed in stamp/headend.xml",
    ),
    "a group whose headend does not protect": (
        "protection/headend", "<protected>true</protected>\n    <numbered>true</numbered>", "",
        "headend", "egress", "the group in protection/egress.xml has",
    ),
    "a lossless group whose headend does not number": (
        "protection/headend", "<numbered>true", "<numbered>false",
        "headend", "egress", "are not numbered, and the group in protection/egress.xml",
    ),
    "a selector whose headend numbers": (
        "protection/egress", ">lossless<", ">selector<", "headend", "egress", "has the mode selector",
    ),
    "another marking period": (
        "loss/transit2", ">500<", ">400<", "headend", "transit2", "every 400 ms in loss/transit2.xml",
    ),
    "two owners": (
        "srv6/transit1", "f002::</id><learned>true", "f002::</id><learned>false",
        "transit1", "egress", "owns 2001:db8:c:f002:: too",
    ),
    "another flag bit": (
        "srv6/egress", "<srv6>", "<srv6><p-flag-bit>6</p-flag-bit>",
        "egress", "headend", "bit 6 here, and bit 7",
    ),
    "a segment that is no SID": (
        "srv6/egress", "<sid>2001:db8:b2:1::", "<sid>2001:db8:b2:2::",
        "egress", "transit2", "has no such SID",
    ),
    "a PSID that is another node's SID": (
        "srv6/transit1", "</srv6>", "<psid><id>2001:db8:b2:1::</id></psid></srv6>",
        "transit1", "transit2", "is a SID in",
    ),
    "a tenant's route of a family that its SID drops": (
        "vpn/egress", "end-dt46", "end-dt6", "headend", "egress", "which drops 198.51.100.0/24",
    ),
    "a PSID that the node of the service-prefix lacks": (
        "frr/vpn/headend", "c:ff01::", "c:ff09::", "headend", "egress", "has no PSID 2001:db8:c:ff09::",
    ),
    "a service SID after a SID that decapsulates": (
        "vpn/headend", "</route>", "<service-sid>2001:db8:c:e020::</service-sid></route>",
        "headend", "egress", "must be last",
    ),
}  # fmt: skip


@pytest.fixture
def examples(tmp_path, monkeypatch):
    shutil.copytree(shipped.EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_is_valid(example):
    assert validate("--domain", "--strict", shipped.EXAMPLES / example) == (0, [])


@pytest.mark.parametrize(
    ("name", "old", "new", "here", "there", "message"), MISTAKES.values(), ids=MISTAKES
)
def test_a_mistake_that_no_node_can_see_names_both_files(
    examples, name, old, new, here, there, message
):
    file = examples / f"{name}.xml"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))
    network = file.parent.relative_to(examples)
    assert validate(network)[0] == 0

    status, (line, *_) = validate("--domain", network)

    assert (status, message in line) == (1, True), line
    assert line.startswith(f"{network}/{here}.xml:")
    assert f"(see {network}/{there}.xml:" in line


def test_a_missing_file_gives_warnings_and_a_broken_one_only_its_own_error(examples):
    (examples / "srv6/transit2.xml").unlink()
    status, lines = validate("--domain", "srv6")
    assert (status, len(lines)) == (0, 3)
    assert all("warning: no node has the SID 2001:db8:b2:1::" in line for line in lines)

    (examples / "srv6/transit2.xml").write_text("<path-segment")
    status, (line,) = validate("--domain", "srv6")
    assert (status, "bad XML" in line) == (1, True)


@pytest.mark.parametrize(
    ("table", "named"), [("<table>20</table>", "table 20"), ("", "the main table")]
)
def test_a_route_that_ends_outside_its_tenant_gives_a_warning(examples, table, named):
    file = examples / "vpn/egress.xml"
    file.write_text(file.read_text().replace("<table>10</table>", table, 1))
    status, lines = validate("--domain", "vpn")
    assert (status, len(lines)) == (0, 2)  # one for each family
    assert all(f"in {named}, and tenant 'red' has table 10 there" in line for line in lines)


@pytest.mark.parametrize(
    ("service", "named"), [(110, None), (120, "table 20"), (None, "the main table")]
)
def test_the_service_label_says_which_tenant_a_labelled_route_ends_in(tmp_path, service, named):
    below = service and {"index": 1, "label": service}
    headend = labelled(policy("p", [], [16004], 15000, service_label=below))
    (tmp_path / "headend.xml").write_text(
        document(**headend, tenant=tenant("red", 7, ("::/0", "p")))
    )
    tables = {16004: None, 110: 10, 120: 20}
    labels = [{"label": label, "action": "pop", "table": table} for label, table in tables.items()]
    egress = document(mpls={"local_label": labels, "psid": psids(15000)}, tenant=tenant("red", 10))
    (tmp_path / "egress.xml").write_text(egress)
    status, lines = validate("--domain", tmp_path)
    assert (status, [f"in {named}, and" in line for line in lines]) == (0, [True] if named else [])


def test_a_list_that_ends_in_transit_may_be_probed_at_the_service_sid_s_node(tmp_path):
    end, service, reflector = "2001:db8:b:1::", "2001:db8:c:10::", "2001:db8:c:75f::"
    red = tenant("red", 10, ("::/0", "p"))
    red["route"][0]["service_sid"] = service
    session = {"name": "s", "policy": "p", "profile": "f", "reflector": reflector}
    nodes = {
        "headend": {
            "srv6": {"source_address": "2001:db8:a::1"},
            "policy": policy("p", [], [end]),
            "tenant": red,
            "stamp": {"profile": {"name": "f"}, "session": session},
        },
        "transit": {"srv6": {"local_sid": sid(end, "end")}},
        "egress": {"srv6": {"local_sid": [sid(service, "end-dt6"), sid(reflector, "end-tsf")]}},
    }
    for name, members in nodes.items():
        (tmp_path / f"{name}.xml").write_text(document(**members))
    assert validate("--domain", tmp_path) == (0, [])


LAST, DECAPSULATING = "2001:db8:c:10::", "2001:db8:c:46::"
TWO_WAY = {
    "nothing": ({}, {}, None),
    "another port": ({}, {"port": 2000}, "has the port 2000"),
    "another prefix": ({}, {"allow": "2001:db8:b::/48"}, "does not allow 2001:db8:a::1"),
    "another mode": ({"reflector_mode": "stateful"}, {}, "is stateless"),
    "one key": ({}, {"key_profile": "keyed"}, "only one end authenticates"),
    "no such way back": ({"reverse_binding_sid": LAST}, {}, "has the return path"),
    "a tenant's SID": ({"reflector": None}, {}, f"{LAST} does not deliver probes"),
}


@pytest.mark.parametrize(("session", "reflector", "message"), TWO_WAY.values(), ids=TWO_WAY)
def test_a_two_way_session_has_to_suit_its_reflector(tmp_path, session, reflector, message):
    usual = {"name": "s", "policy": "p", "profile": "f", "mode": "two-way"}
    usual |= {"reflector": DECAPSULATING, "reflector_address": "2001:db8:c::1"}
    nodes = {
        "headend": {
            "srv6": {"source_address": "2001:db8:a::1"},
            "policy": policy("p", [], [LAST]),
            "stamp": {"profile": {"name": "f"}, "session": usual | session},
        },
        "egress": {
            "srv6": {"local_sid": [sid(LAST, "end-dt6", table=10), sid(DECAPSULATING, "end-dt6")]},
            "stamp": {
                "profile": {"name": "keyed", "key_file": "k"},
                "reflector": {"allow": "2001:db8:a::/48"} | reflector,
            },
        },
    }
    for name, members in nodes.items():
        (tmp_path / f"{name}.xml").write_text(document(**members))
    status, lines = validate("--domain", tmp_path)
    assert (status, [message in line for line in lines]) == ((1, [True]) if message else (0, []))
