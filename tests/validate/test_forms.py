"""Files as people save them read the same as a clean one."""

import codecs
import json
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from psid_agent import shipped
from psid_agent.model import NAMESPACE
from psid_agent.validate import checking, decoding
from psid_agent.validate.problems import Unreadable
from tests.rig.commands import validate
from tests.rig.documents import NC, document, policy, psids, sid
from tests.rig.packets import END, FAR, PSID, SOURCE

CLEAN = document(
    srv6={
        "source_address": SOURCE,
        "local_sid": sid(END, "end"),
        "psid": psids(PSID, description="Zürich – Genève"),  # noqa: RUF001
    },
    policy=policy("p", ["192.0.2.0/24"], [FAR]),
).replace("><", ">\n<")
EXPECTED = checking.check(checking.parse(CLEAN, "clean"))
JSON = json.dumps(EXPECTED.json(), indent=1, ensure_ascii=False)
YAML = yaml.safe_dump(EXPECTED.json(), allow_unicode=True)
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))

NACM = '<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm"/>'
WITH_STATE = CLEAN.replace("</psid>", "<counters><packets>1</packets></counters></psid>")
RPC = f"""<rpc xmlns="{NC}" message-id="1"><edit-config><target><running/></target>
<default-operation>merge</default-operation><config>{CLEAN}</config></edit-config></rpc>"""


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{CLEAN}'


FORMS = {
    "in config": f"<config>{CLEAN}</config>",
    "in a prefixed config": f'<nc:config xmlns:nc="{NC}">{CLEAN}</nc:config>',
    "in data": f'<data xmlns="{NC}">{CLEAN}</data>',
    "an rpc with its framing": f"{RPC}\n]]>]]>\n",
    "a chunked rpc": f"\n#{len(RPC)}\n{RPC}\n##\n",
    "a conversation": f'<hello xmlns="{NC}"/>]]>]]>{RPC}]]>]]><rpc xmlns="{NC}"><commit/></rpc>]]>]]>',
    "a reply with state": f'<rpc-reply xmlns="{NC}"><data>{NACM}{WITH_STATE}</data></rpc-reply>',
    "beside another module": NACM + CLEAN,
    "with another module's leaf": CLEAN.replace("<srv6>", '<srv6><x xmlns="urn:example:vendor"/>'),
    "with prefixes": re.sub("<(/?)", r"<\1p:", CLEAN)
    .replace("xmlns=", "xmlns:p=")
    .replace(">end", ">p:end"),
    "padded values": re.sub(r">([^<\n]+)<", r">\n  \1\t<", CLEAN),
    "one value padded behind": CLEAN.replace(">p<", ">p <"),
    "comments": "<!-- a -->\n" + CLEAN.replace("<id>", "<!-- b --><id><!-- c -->"),
    "CDATA": CLEAN.replace(">p<", "><![CDATA[p]]><"),
    "the key last": CLEAN.replace("<name>p</name>", "").replace(
        "</policy>", "<name>p</name></policy>"
    ),
    "addresses spelt out": CLEAN.replace(PSID, "2001:0DB8:000C:F001:0:0:0:0"),
    "netopeer2-cli's output": f'> get-config --source running\nDATA\n<data xmlns="{NC}">{CLEAN}</data>',
    "under a title": f"Configuration of pe1: Monday\n\n{declared('UTF-8')}",
    "a bare fragment": re.sub("</?path-segment[^>]*>", "", CLEAN),
    "JSON under a title": f"# pe1\n{JSON}",
    "JSON with trailing commas": re.sub(r"(\n *[]}])", r",\1", JSON),
    "JSON with a quoted number": JSON.replace('"index": 1', '"index": "1"'),
    "bare JSON": json.dumps(*EXPECTED.json().values()),
    "YAML": YAML,
    "YAML with a title, markers and CRLF": f"# pe1\n---\n{YAML}...\n".replace("\n", "\r\n"),
    "YAML in UTF-16": YAML.encode("utf-16"),
    "YAML with a quoted number": YAML.replace("index: 1", "index: '1'"),
    "YAML with an alias": YAML.replace("name: p\n", "<<: {name: &n p}\n    name: *n\n"),
    "bare YAML": YAML.partition("\n")[2],
    "blank lines before the declaration": "\n\n" + declared("UTF-8"),
    "CRLF": declared("UTF-8").replace("\n", "\r\n"),
    "UTF-8 with a mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16 that declares UTF-8": declared("UTF-8").encode("utf-16"),
    "UTF-8 that declares UTF-16": declared("UTF-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "windows-1252": declared("windows-1252").encode("cp1252"),
    "JSON": JSON,
    "JSON in UTF-16 with CRLF": JSON.replace("\n", "\r\n").encode("utf-16"),
    "JSON with comments and padding": "// a\n" + JSON.replace(f'"{PSID}"', f'" {PSID} " /* b */'),
    "JSON in data": f'{{"ietf-restconf:data": {{"other:x": [1], {JSON[1:]}}}',
}

# The exit status, and a part of the message.
REFUSED = {
    "empty": ("\n", 1, "this is empty"),
    "prose": ("hello", 1, "neither XML, JSON nor"),
    "YAML under a title": (f"Node one\n{YAML}", 1, "if line 1 is a title"),
    "YAML with a tab": ("srv6:\n\tpsid: []", 1, "not tabs"),
    "YAML with a key twice": (YAML + YAML, 1, "given twice, first on line 1"),
    "two YAML documents": (f"{YAML}---\n{YAML}", 1, "a second document"),
    "YAML with a misspelling": (YAML.replace("behavior", "behaviour"), 1, "did you mean"),
    "a YAML alias in itself": ("srv6: &a {psid: *a}", 1, "the anchor &a"),
    "a YAML tag": ("srv6: !include other.yaml", 1, "the tag !include"),
    "YAML aliases that multiply": (BOMB, 2, "limit of 1,000,000"),
    "deep YAML": ("a: " + "[" * 100_000, 2, "nested deeper"),
    "no namespace": (CLEAN.replace(f'xmlns="{NAMESPACE}"', ""), 1, f'add xmlns="{NAMESPACE}"'),
    "a misspelt namespace": (CLEAN.replace("yang:path-s", "yang:path_s"), 1, "add xmlns="),
    "a misspelt top": (re.sub("(</?)path-segment", r"\1path-segmnt", CLEAN), 1, "did you mean"),
    "a misspelling in a reply": (
        f"<data>{WITH_STATE.replace('behavior', 'behaviour')}</data>",
        1,
        "did you mean",
    ),
    "JSON without the module": (JSON.replace('"path-segment:p', '"p'), 1, "name it 'path-segment:"),
    "cut short": (CLEAN[:-20], 1, "bad XML"),
    "JSON cut short": (JSON[:-20], 1, "bad JSON"),
    "text after the end": (CLEAN + "\nrouter#", 1, "outside every element"),
    "a bare operation": (
        CLEAN.replace("<psid>", '<psid operation="delete">'),
        1,
        "write nc:operation",
    ),
    "a DTD": ('<!DOCTYPE x [<!ENTITY e SYSTEM "file:///etc/hostname">]>' + CLEAN, 1, "no DTD"),
    "an undeclared code page": (CLEAN.encode("cp1252"), 2, "0xfc is not valid in utf-8"),
    "an unknown encoding": (declared("klingon"), 2, "'klingon' is unknown"),
    "two nodes": (CLEAN + CLEAN, 2, "a second path-segment container"),
    "a saved error": (f'<rpc-reply xmlns="{NC}"><rpc-error/></rpc-reply>', 2, "reply is an error"),
    "an edit": (CLEAN.replace("<psid>", '<psid nc:operation="delete">'), 2, "--base FILE"),
    "deep XML": ("<a>" * 100_000 + "</a>" * 100_000, 2, "nested deeper"),
    "deep JSON": ('{"a":' * 100_000 + "1" + "}" * 100_000, 2, "nested deeper"),
}


def as_bytes(form):
    return form if isinstance(form, bytes) else form.encode()


def check(data):
    return checking.check(checking.parse(decoding.decode(data, "file"), "file"))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_reads_the_same_as_the_clean_file(form):
    checked = check(as_bytes(form))
    assert [p for p in checked.problems if p.level != "note"] == []
    assert checked.config == EXPECTED.config


@pytest.mark.parametrize(("form", "status", "reason"), REFUSED.values(), ids=REFUSED)
def test_is_refused_with_its_cause(form, status, reason):
    found, lines = validate("-", stdin=as_bytes(form))
    (line,) = (line for line in lines if ": note: " not in line)
    assert (found, reason in line) == (status, True), line


def test_what_is_passed_over_gets_a_note():
    _, lines = validate("-", stdin=FORMS["a reply with state"])
    assert [line.partition("note: ")[2] for line in lines] == [
        "passed over 'nacm', which is another module's",
        "passed over state data, here and below",
    ]


PIECES = [
    *re.findall(r'<[^>]*>|"[^"]*"', CLEAN + JSON),
    *'{}[],:"<>&\0',
    "null",
    "1e999",
    "\\ud800",
]
mutations = st.tuples(st.integers(0, 999), st.integers(0, 30), st.sampled_from(["", *PIECES]))


@settings(max_examples=1000)
@given(
    st.sampled_from([CLEAN, JSON, RPC, YAML]),
    st.lists(mutations, min_size=1, max_size=3),
    st.booleans(),
)
def test_a_damaged_file_gets_a_verdict_and_never_an_exception(text, changes, whole_lines):
    parts = text.splitlines(keepends=True) if whole_lines else list(text)
    for at, length, piece in changes:
        at %= len(parts)
        parts[at : at + (length % 3 if whole_lines else length)] = [piece]
    try:
        checked = check("".join(parts).encode())
    except Unreadable as error:
        checked = checking.Checked("file", [error.problem])
    assert checked.config is not None or not checked.is_valid


def test_a_yaml_boolean_may_have_capitals():
    assert validate("-", stdin="srv6: {p-flag-processing: TRUE}") == (0, [])


def test_a_yaml_name_stays_as_it_is_written():
    config = check(b"policy: [{name: no}, {name: 010}, {name: 1e3}]").config
    assert set(config.policy) == {"no", "010", "1e3"}


@pytest.mark.parametrize("form", [CLEAN, JSON, YAML])
def test_a_prefix_with_host_bits_gets_a_warning(form):
    status, (line,) = validate("--strict", "-", stdin=form.replace("192.0.2.0/24", "10.1.5.2/16"))
    assert (status, line.endswith("so it means 10.1.0.0/16")) == (1, True)


def test_no_file_of_a_directory_is_skipped_in_silence(tmp_path):
    files = {"a.yaml": "srv6: {p-flag-bit: 9}", "b.xml": "<srv6><p-flag-bit>9</p-flag-bit></srv6>"}
    files |= {"c.conf": CLEAN, "chart.yml": "a: {{ b }}: c", "pom.xml": "<project/>"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, lines = validate(tmp_path)
    assert (status, len(lines)) == (1, len(files))
    skipped = {name for name in files for line in lines if name in line and "note: skipped" in line}
    assert skipped == {"c.conf", "chart.yml", "pom.xml"}


def test_the_pre_commit_hooks_leave_other_tools_files_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"package.json": '{"name": "x"}', "list.json": "[1]", "node.yaml": YAML}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    each, whole = yaml.safe_load((shipped.YANG.parent / ".pre-commit-hooks.yaml").read_text())
    assert all(re.search(each["files"], name) for name in files)
    commands = [*each["entry"].split()[2:], *files], [*whole["entry"].split()[2:], *whole["args"]]
    assert [validate(*command)[0] for command in (*commands, commands[0][:-1])] == [0, 0, 0]
    (tmp_path / "node.yaml").write_text(YAML + "  ]")
    assert [validate(*command)[0] for command in commands] == [1, 1]


def test_a_shared_locator_and_a_learned_psid_that_is_never_counted_get_warnings(tmp_path):
    locator = "locator: {name: main, prefix: '2001:db8:c::/48'}"
    (tmp_path / "a.yaml").write_text(f"srv6: {{{locator}, psid: {{id: '{PSID}'}}}}")
    (tmp_path / "b.yaml").write_text(f"srv6: {{{locator}, psid: {{id: '{PSID}', learned: true}}}}")
    status, lines = validate("--strict", "--domain", tmp_path)
    assert (status, len(lines), validate("--domain", tmp_path)[0]) == (1, 2, 0)
    assert "a.yaml has 2001:db8:c::/48 too" in lines[0]
    assert "not counted while intermediate-processing is false" in lines[1]
