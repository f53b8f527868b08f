"""How much of the datastore is fetched for an XPath."""

import pytest

from psid_agent.datastore import scope

TOP = "/path-segment:path-segment"


@pytest.mark.parametrize(
    ("xpath", "fetched"),
    [
        (f"{TOP}/srv6/psid[id='::1']/counters", ["/srv6/psid[id='::1']/counters"]),
        (f"{TOP}/mpls/psid[ id = 20 ]", ["/mpls/psid[id='20']"]),
        (f'{TOP}/policy[name="]\'|/.."]/color', ['/policy[name="]\'|/.."]/color']),
        (f"{TOP}/policy[color='5'][name='a']/name", ["/policy[name='a']"]),
        (f"{TOP}/policy[2][name='a']", ["/policy"]),
        (f"{TOP}/policy[name='a' or name='b']/color", ["/policy"]),
        (f"{TOP}/srv6/psid[counters/packets > 0]/id", ["/srv6/psid"]),
        (f"{TOP}/srv6//id | {TOP}/srv6/psid | {TOP}/stamp/*", ["/srv6", "/stamp"]),
        (f"{TOP}/nothing | /ietf-netconf-acm:nacm", []),
        ("/path-segment:*", [""]),
    ],
)
def test_a_path_that_only_goes_down_needs_only_its_subtree(xpath, fetched):
    assert [scope.xpath_of(chain) for chain in scope.of([xpath]).chains] == [
        TOP + each for each in fetched
    ]


@pytest.mark.parametrize(
    "xpath",
    [
        "//psid",
        "/*/srv6",
        "srv6",
        f"{TOP}/srv6/..",
        f"{TOP}/srv6/parent::*",
        f"{TOP}/srv6[../policy]",
        f"{TOP}/srv6[{TOP}/policy]",
        f"{TOP}/srv6[1 and{TOP}/policy]",
        f"{TOP}/srv6[deref(locator)]",
        f"{TOP}/srv6 or {TOP}/mpls",
        f"{TOP}/srv6[",
    ],
)
def test_any_other_expression_needs_everything(xpath):
    chains, modules = scope.of([xpath])
    assert ([scope.xpath_of(chain) for chain in chains], modules) == ([TOP], None)
