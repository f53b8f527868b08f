"""`psid net render`: the file, its mistakes, and the lock file."""

import json

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from psid_agent import cli, shipped
from psid_agent.client.net import description
from psid_agent.errors import PsidError
from psid_agent.model import documents
from psid_agent.validate import checking
from tests.rig.commands import validate
from tests.rig.networks import compressed, generated

SRV6, MPLS = ((shipped.EXAMPLES / f"net/{name}.yaml").read_text() for name in ("network", "mpls"))
VIA = "{north: [n1], south: [s1]}"


@pytest.fixture
def render(tmp_path):
    def run(text):
        (tmp_path / "net.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        arguments = ["net", "render", str(tmp_path / "net.yaml"), f"--out={tmp_path}/out"]
        assert CliRunner().invoke(cli.psid, arguments, catch_exceptions=False).exit_code == 0
        files = (tmp_path / "out").glob("*.xml")
        return {
            f.stem: next(iter(checking.check(checking.read(str(f))).json().values())) for f in files
        }

    return run


def psids(nodes):
    return {
        (node, policy["name"], path["name"]): (entry["psid"], entry.get("alternate-psid"))
        for node, top in nodes.items()
        for policy, path, entry in documents.segment_lists(top)
    }


def with_extra(extra):
    return SRV6.replace("  pe2: {address", f"  pe2: {{extra: {extra}, address")


GOOD = {
    "the example": SRV6,
    "labels": MPLS,
    "protected": SRV6.replace("protect: false", "protect: true"),
    "protected labels in a wider SRGB": f"srgb: 20000-99999\n{MPLS}    protect: true\n",
    "compressed": compressed(SRV6),
    "the main table": SRV6.replace("table: 10", "table: main"),
    "labels and the main table": MPLS.replace("table: 10", "table: main"),
    "the least path": f"{SRV6}  plain: {{between: [pe1, n1]}}\n",
    "direct, and through two nodes": SRV6.replace(VIA, "{a: [], b: [n1, s1]}"),
    "the extremes of time": SRV6.replace("20ms", "1ms").replace("loss: 1s", "loss: 60s"),
    "names with markup": SRV6.replace("gold:", '"<a b=\'c\'>&/\\"":').replace("north", "é/x"),
    "many": generated(20, 40),
}


@pytest.mark.parametrize("text", GOOD.values(), ids=GOOD)
def test_the_result_passes_the_validator_and_the_file_fits_the_schema(render, tmp_path, text):
    assert psids(render(text))
    assert validate("--strict", "--domain", tmp_path / "out") == (0, [])
    jsonschema.validate(yaml.safe_load(text), json.loads(description.SCHEMA.read_text()))


def test_a_file_as_windows_saves_it_gives_the_same(render):
    assert render(SRV6.replace("\n", "\r\n").encode("utf-16")) == render(SRV6)


def test_a_file_that_was_copied_with_its_markdown_fence_gives_the_same(render):
    assert render(f"```yaml\n{SRV6}```\n") == render(SRV6)


def test_names_stay_text(render):
    assert {"no", "010"} <= set(render(SRV6.replace("n1", "no").replace("s1", "010")))


@pytest.mark.parametrize("text", [SRV6, MPLS], ids=["srv6", "mpls"])
def test_values_stay_with_their_paths_and_freed_ones_are_not_reused(render, text):
    def path(name):
        return f"  {name}: {{between: [pe1, pe2], via: {{a: [n1]}}}}\n"

    first = psids(render(text + path("bronze")))
    second = psids(render(text.replace(VIA, "{south: [s1], north: [n1]}")))
    third = psids(render(text + path("amber")))
    assert second.items() < first.items()
    assert second.items() < third.items()
    assert len({*first.values(), *third.values()}) == 8


def test_extras_are_merged_and_their_values_are_not_given_out(render):
    taken = "2001:db8:c:f001::"
    extra = f"{{srv6: {{psid: [{{id: '{taken}'}}]}}, policy: [{{name: gold, color: 7}}]}}"
    nodes = render(with_extra(extra))
    assert nodes["pe2"]["policy"][0]["color"] == 7
    assert {"id": taken} in nodes["pe2"]["srv6"]["psid"]
    assert taken not in str(nodes["pe1"])


# The text, the line that is blamed, and a part of the message.
MISTAKES = {
    "a key": (SRV6.replace("probe:", "prob:"), 18, "did you mean 'probe'?"),
    "a node": (SRV6.replace("[s1]}", "[s11]}"), 17, "did you mean 's1'?"),
    "a tenant": (SRV6.replace("carries: [red]", "carries: [redd]"), 16, "did you mean 'red'?"),
    "no unit": (SRV6.replace("20ms", "20"), 18, "write it as 20ms"),
    "a short period": (SRV6.replace("loss: 1s", "loss: 1ms"), 19, "from 10ms to 60s"),
    "host bits": (SRV6.replace("10.1.0.0/24", "10.1.5.2/16"), 11, "did you mean 10.1.0.0/16?"),
    "one locator twice": (SRV6.replace("b2::", "b1::"), 5, "overlaps the locator of n1"),
    "one address twice": (SRV6.replace("n1.example", "pe1.example"), 4, "belongs to pe1"),
    "a name that leaves the directory": (SRV6.replace("  s1: ", "  ../s1: "), 5, "cannot name a file"),
    "one end": (SRV6.replace("[pe1, pe2] ", "[pe1] "), 15, "two ends"),
    "no site": (SRV6.replace("      pe2: {int", "      s1: {int"), 16, "has no site at pe2"),
    "a core interface": (SRV6.replace("[red], p", "[to-n1], p"), 11, "belongs to the core"),
    "one route twice": (f"{SRV6}  b: {{between: [pe1, pe2], carries: [red]}}", 21, "path 'gold'"),
    "nothing to copy to": (SRV6.replace(VIA, "{a: []}").replace(": false", ": true"), 20, "2 to 8"),
    "labels with no next hop": (f"plane: mpls\n{SRV6}", 15, "`neighbors` of pe1"),
    "compression with no source": (f"{SRV6}compression: next-csid", 14, "add `source` on line 3"),
    "a full SRGB": (f"{MPLS}srgb: 16000-16003", 31, "widen it"),
    "a misspelt extra": (with_extra("{srv6: {p-flag-bitt: 6}}"), 6, "did you mean 'p-flag-bit'?"),
    "an extra that breaks a path": (with_extra("{srv6: {p-flag-bit: 6}}"), 6, "the P-flag is bit"),
    "a node twice": (SRV6.replace("  s1: ", "  n1: "), 5, "given twice"),
    "a no-break space": (SRV6.replace("table: 10", "table:\xa010"), 10, "no-break space on line 9"),
    "nothing": ("", 1, "needs `nodes`"),
}  # fmt: skip


@pytest.mark.parametrize(("text", "line", "words"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_has_its_line_and_nothing_is_written(render, tmp_path, text, line, words):
    with pytest.raises(PsidError) as caught:
        render(text)
    first = str(caught.value).splitlines()[0]
    assert (first.startswith(f"{tmp_path}/net.yaml:{line}: "), words in first) == (True, True), (
        first
    )
    assert [each.name for each in tmp_path.iterdir()] == ["net.yaml"]


def test_a_damaged_lock_file_is_refused(render, tmp_path):
    render(SRV6)
    lock = tmp_path / "net.lock"
    for text in (lock.read_text().replace("61442", "61441"), "<<<<<<< HEAD", "[]"):
        lock.write_text(text)
        with pytest.raises(PsidError, match="is damaged"):
            render(SRV6)


def test_only_its_own_files_are_removed_or_replaced(render, tmp_path):
    more = SRV6.replace("tenants:", "  spare: {core: [a]}\ntenants:")
    assert "spare" in render(more)
    assert "spare" not in render(SRV6)
    (tmp_path / "out/spare.xml").write_text("<srv6><p-flag-bit>6</p-flag-bit></srv6>")
    assert "spare" in render(SRV6)
    with pytest.raises(PsidError, match="was not written by"):
        render(more)
