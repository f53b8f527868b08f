"""Installing the package, and providing the runtime."""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from psid_agent import shipped
from psid_agent.errors import PsidError
from psid_agent.runtime import build, host

CHECKOUT = shipped.YANG.parent
NOBODY = 65534

pytestmark = pytest.mark.timeout(600)


def test_an_interrupted_build_is_redone_from_scratch(tmp_path):
    layer = tmp_path / "layer"

    def interrupted(directory):
        (directory / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build.build_layer(layer, interrupted)
    assert not layer.exists()

    build.build_layer(layer, lambda directory: (directory / "whole").touch())
    build.build_layer(layer, interrupted)  # not called: the layer is there
    assert [entry.name for entry in tmp_path.rglob("*")] == ["layer", "whole"]


def test_an_old_kernel_is_named():
    host.require_kernel("6.1.0-37-amd64")
    with pytest.raises(PsidError, match=r"needs Linux 6\.1 or later, and the kernel is 5\.15\.0"):
        host.require_kernel("5.15.0")


def test_make_without_root_says_what_is_needed():
    with tempfile.TemporaryDirectory() as directory:
        Path(directory).chmod(0o755)
        shutil.copy(CHECKOUT / "Makefile", directory)
        result = subprocess.run(
            ["make", "demo"], cwd=directory, user=NOBODY, capture_output=True, text=True
        )
    assert result.returncode != 0
    assert "needs root" in result.stderr


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "-o", directory, CHECKOUT], check=True)
    return next(directory.glob("*.whl"))  # built from the source distribution


@pytest.fixture(scope="module")
def installed(wheel):
    """The `psid` of an environment with no sysrepo, made without compiling anything."""
    with tempfile.TemporaryDirectory() as directory:
        Path(directory).chmod(0o755)
        subprocess.run(["/usr/bin/python3", "-m", "venv", directory], check=True)
        pip = [f"{directory}/bin/pip", "install", "--quiet", wheel]
        subprocess.run(pip, check=True, env=os.environ | {"CC": "false"})
        yield f"{directory}/bin/psid"


def test_the_wheel_holds_the_model_the_examples_and_the_bpf_source(wheel):
    assert wheel.name.endswith("-py3-none-any.whl")
    assert {
        "psid_agent/share/yang/path-segment.yang",
        "psid_agent/share/examples/srv6/egress.xml",
        "psid_agent/dataplane/bpf/xdp.c",
        "psid_bindings/generated.py",
    } <= set(zipfile.ZipFile(wheel).namelist())


def test_the_installed_demo_runs_from_any_directory(installed, tmp_path):
    output = subprocess.check_output([installed, "demo"], cwd=tmp_path, text=True)
    assert "Every figure is as it should be." in output


def test_the_validator_and_the_bindings_need_neither_root_nor_the_runtime(installed):
    python = str(Path(installed).with_name("python"))
    script = (
        "import psid_bindings as b; n = b.new(); n.srv6.psid.add('::1'); print(b.to_edit_config(n))"
    )
    as_nobody = {"cwd": "/", "user": NOBODY, "text": True}
    payload = subprocess.check_output([python, "-c", script], **as_nobody)
    verdict = subprocess.check_output([installed, "validate", "-"], input=payload, **as_nobody)
    assert verdict == "1 file: valid\n"


def test_without_root_the_command_says_so(installed):
    result = subprocess.run(
        [installed, "demo"], cwd="/", user=NOBODY, capture_output=True, text=True
    )
    assert (result.returncode, "needs root" in result.stderr) == (1, True)
