"""The Python names that docs/python.md promises."""

import inspect
import pkgutil
import re
import runpy
import subprocess
import sys

import pytest

from psid_agent import shipped

SIGNATURES = {
    "psid_agent.cli.main": "()",
    "psid_agent.errors.PsidError": None,
    "psid_agent.loss.SUBTREE": None,
    "psid_agent.loss.Link": "(upstream, downstream, lost)",
    "psid_agent.loss.Period": (
        "(path, psid, number, sent, received, lost, delay, lost_between, spoiled_at)"
    ),
    "psid_agent.loss.compare": "(states)",
    "psid_agent.loss.measure": "(targets)",
    "psid_agent.remote.Target": (
        "(address=None, state_dir=PosixPath('/var/lib/psid-agent'), user='admin', identity=None,"
        " known_hosts=PosixPath('~/.ssh/known_hosts'))"
    ),
    "psid_agent.remote.as_edit": "(xml)",
    "psid_agent.remote.connect": "(target)",
    "psid_agent.remote.read": "(session, select='', source=None)",
    "psid_agent.remote.read_xml": "(session, select='', source=None)",
    "psid_agent.settings.HostPort": "(host, port)",
    "psid_agent.settings.HostPort.parse": "(text, default_port=None)",
    "psid_bindings.from_reply": "(reply)",
    "psid_bindings.new": "()",
    "psid_bindings.to_edit_config": "(top, operation='merge', delete=())",
}
AGENT_EXTRA = "_libyang", "_sysrepo", "asyncssh", "grpc", "libyang", "pygnmi", "sysrepo"


@pytest.fixture(scope="module")
def generated_bindings():
    runpy.run_path(str(shipped.YANG.parent / "bindings/generate.py"), run_name="__main__")


def untyped_signature(value):
    if isinstance(value, str) or (isinstance(value, type) and issubclass(value, Exception)):
        return None
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_public_name_keeps_its_path_and_signature(generated_bindings, name):
    assert untyped_signature(pkgutil.resolve_name(name)) == SIGNATURES[name]


def test_the_page_lists_exactly_the_public_names():
    page = (shipped.YANG.parent / "docs/python.md").read_text()
    listed = set(re.findall(r"^\| `([\w.]+)", page, re.MULTILINE))
    assert listed == SIGNATURES.keys() - {"psid_agent.settings.HostPort.parse"}


def test_the_clients_and_the_validator_import_nothing_of_the_agent_extra():
    script = (
        "import atexit, sys, psid_agent.cli, psid_agent.loss, psid_agent.remote;"
        "atexit.register(lambda: print(*sys.modules)); psid_agent.cli.main()"
    )
    command = [sys.executable, "-c", script, "validate", shipped.EXAMPLES / "srv6"]
    verdict, modules = subprocess.check_output(command, text=True).splitlines()
    assert (verdict, set(modules.split()).intersection(AGENT_EXTRA)) == ("4 files: valid", set())
