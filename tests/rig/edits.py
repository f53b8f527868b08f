"""Edits as XML text, and what the server answers to them."""

from contextlib import contextmanager

from lxml import etree
from ncclient.operations import RPCError

from psid_agent.model import NAMESPACE
from tests.rig.documents import NC

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
YANG = "urn:ietf:params:xml:ns:yang:1"


def outcome(call, *arguments, **options):
    """("ok",), or the tag, path and message of the first rpc-error."""
    try:
        call(*arguments, **options)
    except RPCError as error:
        first = (getattr(error, "errors", None) or [error])[0]
        return first.tag, first.path, first.message
    return ("ok",)


def as_config(xml):
    """Parsed, so that ncclient sends it as it is."""
    return etree.fromstring(f'<config xmlns="{NC}" xmlns:nc="{NC}" xmlns:y="{YANG}">{xml}</config>')


def answer(session, xml, target="running", **options):
    return outcome(session.edit_config, as_config(xml), target=target, **options)


def stored(session, source="running"):
    """All of a datastore, as text."""
    return etree.tostring(session.get_config(source).data_ele, encoding="unicode")


def rule(name, action, operations="*", path=None):
    """`path` starts below the top container, and has the prefix `p`."""
    target = "" if path is None else f'<path xmlns:p="{NAMESPACE}">/p:path-segment{path}</path>'
    return (
        f"<rule><name>{name}</name>{target}"
        f"<access-operations>{operations}</access-operations><action>{action}</action></rule>"
    )


@contextmanager
def viewer_rules(admin, *rules):
    """Within the block, these NACM rules come first for the user `viewer`."""

    def change(attributes, content=""):
        entry = f"<rule-list {attributes}><name>test</name>{content}</rule-list>"
        assert answer(admin, f'<nacm xmlns="{NACM}">{entry}</nacm>') == ("ok",)

    change('y:insert="first"', "<group>read-only</group>" + "".join(rules))
    try:
        yield
    finally:
        change('nc:operation="delete"')
