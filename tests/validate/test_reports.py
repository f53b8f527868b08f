"""What is reported, where, and in which form."""

import json
import os
import re

import pytest

from psid_agent.model import NAMESPACE
from tests.rig.commands import psid, validate
from tests.rig.documents import document, numbered_psids, psids

# A line's comment holds a part of its one error.
XML = f"""<path-segment xmlns="{NAMESPACE}">
  <srv6>
    <p-flag-bit>9</p-flag-bit>                           <!-- 0 to 7 -->
    <source-adress>2001:db8::1</source-adress>           <!-- did you mean -->
    <locator>
      <name>broken</name>
      <prefix>2001:db8:b::</prefix>                      <!-- add its length -->
    </locator>
    <locator><name>main</name><prefix>2001:db8:c::/48</prefix></locator>
    <psid><id>2001:db8:b:1::</id><locator>broken</locator></psid>
    <psid><id>2001:db8:d:1::</id><locator>main</locator></psid>  <!-- is outside -->
    <psid><id>2001:db8::g</id></psid>                    <!-- not an IPv6 address -->
    <psid><id>::2</id><locator>nowhere</locator></psid>  <!-- no locator -->
    <local-sid>
      <sid>2001:db8:c:1::</sid>
      <behaviour>end</behaviour>                         <!-- did you mean 'behavior' -->
    </local-sid>
    <local-sid><sid>2001:db8:c:2::</sid></local-sid>     <!-- needs 'behavior' -->
  </srv6>
  <policy><name>a</name><candidate-path><name>c</name><segment-list><name>l</name>
    <segment><index>1</index><sid>nonsense</sid></segment>       <!-- not an IPv6 address -->
  </segment-list></candidate-path></policy>
  <policy><name>b</name><candidate-path><name>c</name><segment-list><name>l</name>
    <segment><index>1</index><sid>2001:db8:e::</sid></segment>
  </segment-list></candidate-path></policy>
</path-segment>"""

JSON = """{"path-segment:path-segment": {
  "srv6": {
    "p-flag-bit": "x",                                   // expected a number
    "p-flag-procesing": true,                            // did you mean
    "locator": {"name": "x", "prefix": "::/0"},          // an array
    "psid": [
      {"id": "2001:db8::1", "description": "a \\" { : b"},
      {"id": "2001:DB8::1"},                             // given twice
      {"id": "2001:db8::2",
       "learned": "yes"}                                 // true or false
    ],
    "local-sid": [{"sid": "ff05::1", "behavior": "path-segment:end"}]  // not a routable
  }
}}"""

WARNS = document(srv6={"p_flag_bit": 2})


@pytest.mark.parametrize("text", [XML, JSON], ids=["xml", "json"])
def test_every_error_is_reported_at_its_line_and_none_follows_from_another(text):
    expected = {
        number: match[1]
        for number, line in enumerate(text.splitlines(), 1)
        if (match := re.search(r"  (?:<!--|//) (.*?)(?: -->)?$", line))
    }
    status, lines = validate("-", stdin=text)
    assert status == 1
    assert [int(line.split(":")[1]) for line in lines] == list(expected), lines
    for line, part in zip(lines, expected.values(), strict=True):
        assert part in line


def test_a_line_is_file_line_path_and_message(tmp_path):
    file = tmp_path / "node.xml"
    file.write_text("\n" * 70_000 + document(srv6={"psid": psids("::1", learned="no")}))
    path = "/path-segment:path-segment/srv6/psid[id='::1']/learned"
    assert validate(file) == (1, [f"{file}:70001: {path}: 'no' is not one of true, false"])


def test_warnings_fail_only_when_strict():
    status, (line,) = validate("-", stdin=WARNS)
    assert (status, ": warning: bit 2 (mask 0x20) is the O-flag" in line) == (0, True)
    assert validate("-", "--strict", stdin=WARNS) == (1, [line])


def test_json_and_github_formats(tmp_path):
    file = tmp_path / "a,b.xml"
    file.write_text(document(srv6={"p_flag_processing": "100%\ntrue", "p_flag_bit": 2}))
    report = json.loads(psid("validate", "--format=json", file).stdout)
    assert report["valid"] is False
    assert [(f["file"], f["line"], f["severity"]) for f in report["findings"]] == [
        (str(file), 1, "error"),
        (str(file), 2, "warning"),
    ]
    _, (error, warning) = validate("--format=github", file)
    assert error.startswith(f"::error file={tmp_path}/a%2Cb.xml,line=1::/path-segment:")
    assert "100%25" in error
    assert warning.startswith("::warning ")


def test_a_directory_is_searched_and_unrelated_files_in_it_are_passed_over(tmp_path):
    (tmp_path / "package.json").write_text('{"name": "x"}')
    assert validate(tmp_path)[0] == 2
    (tmp_path / "site").mkdir()
    (tmp_path / "site/r1.XML").write_text(WARNS)
    status, (note, line) = validate(tmp_path)
    assert "package.json:1: /: note: skipped" in note
    assert (status, line.startswith(f"{tmp_path}/site/r1.XML:1:")) == (0, True)
    assert validate(tmp_path / "package.json")[0] == 1


def test_a_file_that_cannot_be_read_is_2_and_the_others_are_still_checked(tmp_path):
    status, lines = validate(tmp_path / "absent.xml", "-", stdin=XML)
    assert (status, "No such file" in lines[0], len(lines) > 5) == (2, True, True)


def test_an_oversized_file_is_refused(tmp_path):
    (tmp_path / "huge.xml").touch()
    os.truncate(tmp_path / "huge.xml", 1 << 40)
    status, (line,) = validate(tmp_path / "huge.xml")
    assert (status, "limit of 128 MiB" in line) == (2, True)


def test_the_size_of_the_table_is_checked():
    table = document(srv6={"psid": psids(*numbered_psids(11))})
    assert validate("-", "--max-psids=11", stdin=table)[0] == 0
    assert validate("-", "--max-psids=10", stdin=table)[0] == 1


def test_what_a_file_holds_cannot_drive_the_terminal():
    text = '{"path-segment:path-segment": {"\\u001b[2J\\n::error::": 1}}'
    for style in ("text", "github"):
        _, (line,) = validate("-", f"--format={style}", stdin=text)
        assert "\x1b" not in line


@pytest.mark.parametrize("arguments", [["--help"], ["validate", "-"]])
def test_neither_grpc_nor_sysrepo_is_imported(arguments):
    result = psid(*arguments, input=XML, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "click" in imported
    assert not imported & {"grpc", "sysrepo", "_sysrepo", "libyang", "asyncssh"}
