"""Reading documents, and patching with the diffs that libyang really makes."""

import json

import libyang
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from psid_agent import shipped
from psid_agent.model import reader
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.findings import xpath_literal
from tests.rig.documents import document, path, psids, segment_list, sid, tenant


@pytest.fixture(scope="module")
def parse():
    with libyang.Context(f"{shipped.YANG}:{shipped.ietf_yang()}") as context:
        context.load_module("path-segment")
        yield lambda xml: context.parse_data_mem(xml, "xml", strict=True, no_state=True)


def as_json(tree):
    if tree is None:
        return {}
    return json.loads(tree.print_mem("json", with_siblings=True, include_implicit_defaults=True))


def some(entries, key):
    return st.lists(entries, max_size=3, unique_by=lambda entry: entry[key])


names = st.sampled_from("abc")
addresses = st.sampled_from(["2001:db8::1", "2001:db8::2", "2001:db8::3"])
psid_values = st.sampled_from(["2001:db8:f::1", "2001:db8:f::2", "2001:db8:f::3"])
weights = st.none() | st.integers(1, 2)
lists = st.builds(
    segment_list,
    st.lists(addresses, min_size=1, max_size=3),
    st.none() | psid_values,
    names,
    weight=weights,
)
paths = st.builds(
    lambda name, listed, preference: path(name, *listed, preference=preference),
    names,
    some(lists, "name").filter(bool),
    weights,
)
policies = st.fixed_dictionaries(
    {
        "name": names,
        "prefix": st.lists(st.sampled_from(["192.0.2.0/24", "::/0", "10.0.0.0/8"]), unique=True),
        "candidate_path": some(paths, "name"),
    }
)
entries = st.fixed_dictionaries(
    {"id": psid_values}, optional={"description": names, "learned": st.booleans()}
)
srv6 = st.fixed_dictionaries(
    {"source_address": addresses},
    optional={
        "p_flag_bit": st.integers(6, 7),
        "psid": some(entries, "id"),
        "local_sid": some(st.builds(sid, addresses, st.sampled_from(["end", "end-dt4"])), "sid"),
    },
)
routes = st.dictionaries(st.sampled_from(["10.0.0.0/8", "::/0"]), st.sampled_from("xy"))
tenants = st.builds(
    lambda name, table, routes: tenant(name, ord(name) + 1000 * table, *routes.items()),
    names,
    st.integers(1, 2),
    routes,
)
reflectors = st.fixed_dictionaries(
    {}, optional={"port": st.sampled_from([862, 2000]), "allow": st.just("::/0")}
)
documents = st.builds(
    document,
    srv6=srv6,
    policy=some(policies, "name").map(lambda listed: [*listed, {"name": "x"}, {"name": "y"}]),
    tenant=some(tenants, "name"),
    stamp=st.fixed_dictionaries({"reflector": st.none() | reflectors}),
)


@given(documents, documents)
def test_a_patched_config_equals_the_new_one_read_whole(parse, before, after):
    old, new = parse(before), parse(after)
    diff = old.diff(new, with_defaults=True)
    assert reader.patch(reader.read(as_json(old)), as_json(diff)) == reader.read(as_json(new))


def test_a_patch_shares_what_it_does_not_touch(parse):
    old = parse(document(srv6={"psid": psids("::1", "::2")}))
    new = parse(document(srv6={"psid": [{"id": "::1"}, {"id": "::2", "description": "x"}]}))
    before = reader.read(as_json(old))
    after = reader.patch(before, as_json(old.diff(new, with_defaults=True)))
    assert after.policy is before.policy
    assert [str(e.id) for e in reader.changed(after.srv6.psid, before.srv6.psid)] == ["::2"]


def test_a_patch_of_one_route_shares_the_other_routes_and_tenants(parse):
    def tree(policy):
        red = tenant("red", 1, ("::/0", "x"), ("10.0.0.0/8", policy))
        tenants = [red, tenant("blue", 2, ("10.0.0.0/8", "x"))]
        return parse(document(policy=[{"name": "x"}, {"name": "y"}], tenant=tenants))

    old = tree("x")
    before = reader.read(as_json(old))
    after = reader.patch(before, as_json(old.diff(tree("y"), with_defaults=True)))
    (red,) = reader.changed(after.tenant, before.tenant)
    (route,) = reader.changed(red.route, before.tenant["red"].route)
    assert (red.name, str(route.prefix), route.policy) == ("red", "10.0.0.0/8", "y")


@pytest.mark.parametrize(
    ("prefix", "address", "covered"),
    [
        ("2001:db8::/33", "2001:db8:7fff::1", True),
        ("2001:db8::/33", "2001:db8:8000::", False),
        ("::/0", "192.0.2.1", False),
        ("192.0.2.0/31", "192.0.2.1", True),
    ],
)
def test_a_prefix_covers_its_addresses(prefix, address, covered):
    assert Prefix.parse(prefix).covers(Address.parse(address)) is covered


@given(st.text("a'\"]"))
def test_any_text_can_be_an_xpath_literal(text):
    assert etree.Element("x").xpath(xpath_literal(text)) == text
