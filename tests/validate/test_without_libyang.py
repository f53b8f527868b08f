"""The validator gives the same verdicts where libyang has no wheel."""

import copy
import json
import random

import pytest
from lxml import etree

from psid_agent import remote, shipped
from psid_agent.model import NAMESPACE, ROOT, outline
from psid_agent.validate import checking, libyang, schema
from tests.rig.commands import yanglint
from tests.rig.corpus import VALID, probed
from tests.rig.documents import document

SAMPLES = [
    *(document(**members) for members in VALID.values()),
    *(file.read_text() for file in sorted(shipped.EXAMPLES.rglob("*.xml"))),
]
ODD_VALUES = [
    *("", "0", "-0", "-1", "+16", "016", "0x10", "1.0", "1e2", "1_0", "٣", "15", "255", "256"),
    *("65536", "1048576", "4294967296", "9" * 30, "true", "false", "x" * 256, "é", "a/b", "main"),
    *("::", "::1", "2001:DB8::0:1", "::ffff:1.2.3.4", "::1.2.3.4", "::ffff:01.2.3.4", "1::2::3"),
    *("1:2:3:4:5:6:7::", "00001::", "fe80::1%a", "1.2.3.4", "01.2.3.4", "1.2.3", "::/0", "::/08"),
    *("::/008", "::/129", "10.0.0.0/8", "10.0.0.0/08", "10.0.0.0/33", "::/", "::/+1"),
]
JSON_VALUES = [
    "1",
    "1.0",
    "1e0",
    "10e-1",
    "-0",
    '"1"',
    "true",
    '"true"',
    "null",
    "[]",
    "[null]",
    "{}",
]


def mutate(top, chance):
    """Drops, repeats or adds a node, or gives a leaf another value."""
    element = chance.choice(list(top.iter("{*}*")))
    node = outline.top()
    for step in [*reversed(list(element.iterancestors())), element][1:]:
        node = node.children[etree.QName(step).localname]
    if element is not top and chance.random() < 0.25:
        if chance.random() < 0.7:
            return element.getparent().remove(element)
        element.addnext(copy.deepcopy(element))
        element, node = (
            (element[0], node.children[node.key]) if node.key and len(element) else (element, node)
        )
    while not node.is_leafy:
        node = chance.choice([each for each in node.children.values() if each.is_config])
        element = etree.SubElement(element, f"{{{NAMESPACE}}}{node.name}")
    others = [each.text for each in top.iter("{*}*") if not len(each) and each.text]
    element.text = chance.choice(chance.choice([node.values or others or [""], ODD_VALUES]))
    return None


def outcome(text):
    checked = checking.check(checking.parse(text, "file"))
    return list(map(str, checked.problems)), checked.config, checked.is_valid and checked.json()


@pytest.mark.parametrize("rounds", [5, pytest.param(400, marks=pytest.mark.slow)])
def test_it_says_the_same_of_any_file_and_accepts_only_what_libyang_does(monkeypatch, rounds):
    chance, texts = random.Random(1), list(SAMPLES)
    for sample in SAMPLES * rounds:
        top = etree.fromstring(sample.encode(), etree.XMLParser(remove_comments=True))
        mutate(top, chance)
        texts.append(etree.tostring(top, encoding="unicode"))
    verdicts = []
    for text in texts:
        with monkeypatch.context() as patch:
            patch.setattr(libyang, "ly", None)
            alone = outcome(text)
        assert alone == outcome(text), text
        verdicts.append(alone[1] is not None and alone[2] is not False)
        assert not verdicts[-1] or libyang.ly is None or libyang.accept(text), text
    assert len(SAMPLES) < sum(verdicts) < len(texts)


@pytest.mark.parametrize("value", JSON_VALUES)
@pytest.mark.parametrize("member", ["p-flag-bit", "p-flag-processing", "source-address", "psid"])
def test_it_says_the_same_of_any_json_value(monkeypatch, member, value):
    text = f'{{"{ROOT}": {{"srv6": {{"{member}": {value}}}}}}}'
    helped = outcome(text)
    monkeypatch.setattr(libyang, "ly", None)
    assert outcome(text) == helped


def test_a_reply_becomes_the_json_that_libyang_makes_of_it(xdp_router):
    agent = xdp_router.agent
    agent.edit(document(**probed({}, gate=False)))
    xml = remote.read_xml(xdp_router.session)
    (file := agent.instance.state_dir.with_suffix(".xml")).write_text(xml)
    printed = yanglint(file, "--type=get", "--format=json").stdout
    assert schema.to_json(xml) == json.loads(printed)[ROOT]
