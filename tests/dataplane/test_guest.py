"""Runs tests/guest under Debian 13's stock kernel, which has seg6local, MPLS and its own verifier."""

import re
from pathlib import Path

import pytest

from psid_agent.dataplane.ebpf import compiler
from tests.rig import guest

SECONDS = 600
TESTS = [
    name
    for file in sorted(Path(__file__).parents[1].glob("guest/test_*.py"))
    for name in re.findall(r"^def (test_\w+)", file.read_text(), re.MULTILINE)
]

pytestmark = pytest.mark.timeout(SECONDS + 60)


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    for hook in compiler.HOOKS:  # here, where it is quick and the cache can be written
        compiler.object_file(hook)
    plugins = [
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",
        "--assert=plain",
        "--timeout=0",
    ]
    command = ["pytest", "tests/guest", "-rA", "--color=no", "--tb=short", *plugins]
    return guest.run(command, tmp_path_factory.mktemp("guest"), SECONDS)


@pytest.mark.parametrize("name", TESTS)
def test_in_the_guest(console, name):
    outcomes = set(re.findall(rf"^([A-Z]+) \S+::{name}\b", console, re.MULTILINE))
    assert outcomes == {"PASSED"}, console[-6000:]
