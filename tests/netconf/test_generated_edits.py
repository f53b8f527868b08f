"""Generated edits, sound and unsound. With PSID_FUZZ_SECONDS set, fresh ones for that long."""

import os
import random
import time
from collections import Counter, defaultdict

import pytest
from lxml import etree

from psid_agent.model import NAMESPACE, outline
from psid_agent.model.outline import Kind
from tests.rig.documents import NC, document, policy, psids
from tests.rig.edits import NACM, YANG, rule, viewer_rules
from tests.rig.packets import FAR, FAR_PSID, NEW_PSID, NEXT, PSID
from tests.rig.raw_netconf import RawClient, error_tag, rpc
from tests.rig.router import ENDPOINT

SECONDS = float(os.environ.get("PSID_FUZZ_SECONDS", 0))
CASES = 300

BASE = document(
    srv6=ENDPOINT | {"psid": psids(PSID, NEW_PSID, locator="main", description="text")},
    mpls={"psid": {"id": 15001, "pool": "srlb"}},
    policy=[
        policy("a", ["198.51.100.0/24", "2001:db8:2::/64"], [NEXT, FAR], FAR_PSID) | {"color": 1},
        policy("b", [], [16001], 15002),
    ],
    stamp={"profile": [{"name": "a", "key": "0123456789abcdef"}, {"name": "b"}]},
)
VIEWER = (
    rule("key", "deny", "*", "/p:stamp/p:profile/p:key"),
    rule("one", "deny", "*", "/p:policy[p:name='b']"),
    rule("labels", "deny", "create delete", "/p:mpls"),
    rule("sids", "deny", "update", "/p:srv6"),
    rule("rest", "permit", "*", ""),
    rule("calls", "permit", "exec"),
)
OPERATIONS = "merge", "replace", "create", "delete", "remove"
ODD_VALUES = "", " ", "0", "-1", "1" * 30, "a'b\"c", "é\u202e", "::", "x" * 300, "%s%n", "&lt;"
ODD_ATTRIBUTES = (
    *('operation="delete"', 'nc:operation="none"', 'nc:operation=""', 'y:operation="delete"'),
    *('y:insert="first"', 'y:insert="after"', 'y:insert="x"', 'y:value="a"', 'xml:lang="en"'),
    *("""y:insert="before" y:key="[name='a']" """, 'y:insert="after" y:key="["'),
    'xmlns:d="urn:ietf:params:xml:ns:netconf:default:1.0" d:default="true"',
)


def _known_values():
    values = defaultdict(list)
    for leaf in etree.fromstring(BASE).iter():
        if leaf.text:
            values[name_of(leaf.getparent()), name_of(leaf)].append(leaf.text)
    return values


def name_of(element):
    return etree.QName(element).localname


class Generator:
    """Mostly names what BASE has, so that many edits are accepted."""

    known = _known_values()
    used = frozenset(map(name_of, etree.fromstring(BASE).iter()))

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.last_case = None

    def chance(self, probability):
        return self.random.random() < probability

    def edit(self):
        """The content of config, and the default operation."""
        if self.chance(0.1):
            return f'<nacm xmlns="{NACM}">{self.rule_list()}</nacm>', "merge"
        xml = self.element(outline.top(), None).replace(">", f' xmlns="{NAMESPACE}">', 1)
        return xml, self.random.choice(["merge"] * 6 + ["none", "none", "replace"])

    def rule_list(self):
        """For a group with no members, so that nobody's rights change."""
        name = self.random.choice(["<name>a</name>"] * 6 + ["", "<name/>"])
        action = f"<action{self.attributes()}>{self.random.choice(['deny', 'deny', ''])}</action>"
        parts = (
            f"<group{self.attributes()}>{self.random.choice(['nobody', ''])}</group>",
            f"<rule{self.attributes()}>{name}{action}</rule>",
        )
        content = "".join(self.random.choices(parts, k=self.random.randrange(3)))
        return f"<rule-list{self.attributes()}>{name}{content}</rule-list>"

    def attributes(self, probability=0.25):
        if self.chance(0.02):
            return " " + self.random.choice(ODD_ATTRIBUTES)
        operation = self.random.choice(OPERATIONS)
        return f' nc:operation="{operation}"' if self.chance(probability) else ""

    def element(self, node, parent):
        is_key = parent and parent.key == node.name
        attributes = self.attributes(0.03 if is_key or not parent else 0.25)
        content = self.value(node, parent) if node.is_leafy else self.children(node)
        if not is_key and ("delete" in attributes or "remove" in attributes) and self.chance(0.4):
            content = ""
        return f"<{node.name}{attributes}>{content}</{node.name}>"

    def value(self, node, parent):
        if self.chance(0.04):
            return self.random.choice(ODD_VALUES)
        fitting = self.known.get((parent.name, node.name)) or node.values
        if fitting and self.chance(0.9):
            return self.random.choice(fitting)
        if any(kind.startswith("uint") for kind in node.types):
            return self.random.choice(["1", "7", "20", "1000", "16001"])
        return self.random.choice(["a", "main", FAR, NEXT, "2001:db8:3::/48"])

    def children(self, node):
        others = [child for child in node.children.values() if child.name != node.key]
        weights = [8 if c.name in self.used else 1 if c.is_config else 0.1 for c in others]
        count = self.random.choice([0, 1, 1, 1, 1, 2, 3]) if others else 0
        chosen = self.random.choices(others, weights, k=count) if count else []
        if node.kind is Kind.LIST and node.key:
            key = node.children[node.key]
            chosen = self.random.choice(
                [[key, *chosen]] * 30 + [chosen, [*chosen, key], [key, key]]
            )
        text = "text" if self.chance(0.01) else ""
        return text + "".join(self.element(child, node) for child in chosen)


def edit_config(client, xml, target="running", default="merge", test="test-then-set"):
    """The tags and messages of the errors."""
    options = f"<default-operation>{default}</default-operation><test-option>{test}</test-option>"
    config = f'<config xmlns:nc="{NC}" xmlns:y="{YANG}">{xml}</config>'
    request = f"<edit-config><target><{target}/></target>{options}{config}</edit-config>"
    errors = client.ask(rpc(request)).iterfind("{*}rpc-error")
    return [(each.findtext("{*}error-tag"), each.findtext("{*}error-message")) for each in errors]


def read(client, source):
    return client.ask(rpc(f"<get-config><source><{source}/></source></get-config>"))[0]


def identity(element):
    """The way to a node: each step's name, and an entry's key."""
    node, steps = None, []
    for each in [element, *element.iterancestors()][::-1]:
        if etree.QName(each).namespace == NAMESPACE:
            node = node.children[name_of(each)] if node else outline.top()
            key = each.text if node.kind is Kind.LEAF_LIST else each.findtext(f"{{*}}{node.key}")
            steps.append((node.name, key))
    return tuple(steps)


def entries(data):
    return {way for way in map(identity, data.iter(f"{{{NAMESPACE}}}*")) if way[-1][1] is not None}


def may_delete(xml, default):
    """The nodes that an edit deletes or replaces."""
    config = etree.fromstring(f'<config xmlns:nc="{NC}" xmlns:y="{YANG}">{xml}</config>')
    return [
        identity(each)
        for each in config.iter(f"{{{NAMESPACE}}}*")
        if each.get(f"{{{NC}}}operation", default) in ("replace", "delete", "remove")
    ]


def check_one(generator, admin, viewer):
    """Try one edit, put things back, and return the first error's tag."""
    (xml, default), choose = generator.edit(), generator.random.choice
    client, target = choose([admin, viewer]), choose(["running", "running", "candidate"])
    case = f"{'admin' if client is admin else 'viewer'} {target} {default} {xml}"
    generator.last_case = case
    before = read(admin, target)

    tested = edit_config(client, xml, target, default, "test-only")
    assert etree.tostring(read(admin, target)) == etree.tostring(before), case
    real = edit_config(client, xml, target, default)
    after = read(admin, target)

    assert "internal error" not in str(tested + real).lower(), case
    # Only the tags: of two entries in conflict, either may be the one that a message blames.
    assert [tag for tag, _ in tested[:1]] == [tag for tag, _ in real[:1]], f"{case} {tested} {real}"
    if real:
        assert etree.tostring(after) == etree.tostring(before), case
        return real[0][0]
    for gone in entries(before) - entries(after):
        assert any(gone[: len(way)] == way for way in may_delete(xml, default)), (case, gone)
    if target == "candidate":
        validated = admin.ask(rpc("<validate><source><candidate/></source></validate>"))
        assert error_tag(validated) == error_tag(admin.ask(rpc("<commit/>"))), case
    admin.ask(rpc("<discard-changes/>"))
    assert edit_config(admin, BASE, default="replace") == []
    return "ok"


@pytest.mark.timeout(0 if SECONDS else 180)
def test_an_edit_changes_what_it_names_or_nothing_and_test_only_agrees(builtin):
    seed = random.SystemRandom().getrandbits(64) if SECONDS else 0
    print("seed", seed)
    generator, outcomes, deadline = Generator(seed), Counter(), time.monotonic() + SECONDS
    with (
        viewer_rules(builtin.session, *VIEWER),
        RawClient(builtin.agent).greet() as admin,
        RawClient(builtin.agent, user="viewer").greet() as viewer,
    ):
        assert edit_config(admin, BASE, default="replace") == []
        try:
            while time.monotonic() < deadline if SECONDS else outcomes.total() < CASES:
                outcomes[check_one(generator, admin, viewer)] += 1
        except Exception as error:
            pytest.fail(
                f"{error!r} at {generator.last_case}\n{builtin.agent.log.read_text()[-3000:]}"
            )
        finally:
            entry = '<rule-list nc:operation="remove"><name>a</name></rule-list>'
            edit_config(admin, f'<nacm xmlns="{NACM}">{entry}</nacm>')
    print(outcomes.total(), "cases:", dict(outcomes))
    assert {"ok", "access-denied", "missing-element", "data-missing"} <= outcomes.keys()
