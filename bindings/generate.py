"""Generates psid_bindings/generated.py from the YANG module. The build and the tests run this."""

import os
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pyangbind

HERE = Path(__file__).resolve().parent


def generate() -> None:
    yang = HERE.parent / "yang"
    published = next(
        f for f in distribution("pyang").files or [] if f.name == "ietf-inet-types.yang"
    )
    command = [
        *(sys.executable, "-c", "from pyang.scripts.pyang_tool import run; run()"),
        f"--plugindir={Path(pyangbind.__file__).parent / 'plugin'}",
        f"--path={yang}:{Path(published.locate()).parent}",
        "--format=pybind",
        str(yang / "path-segment.yang"),
    ]
    source = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    partial = HERE / f"generated.{os.getpid()}"  # another test process may be importing the file
    partial.write_bytes(source)
    partial.replace(HERE / "psid_bindings/generated.py")


if __name__ == "__main__":
    generate()
