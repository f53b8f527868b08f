"""Generates psid_bindings/generated.py from the YANG module. The build and the tests run this."""

import os
import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pyangbind

HERE = Path(__file__).resolve().parent

# pyangbind's message for a bad value holds the source code of the whole type.
_DUMP = re.compile(
    rb"raise ValueError\(\{\s*'error-string': \"{3}(\w+) must be of a type compatible with (.*?)\"{3},"
    rb".*?\"{3},\s*\}\)",
    re.DOTALL,
)
_PLAIN = rb'raise ValueError(f"\1 cannot be {v!r}, which is outside its type (\2)") from None'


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
    # Or pyang would look for its own modules, with a function that Python 3.14 no longer has.
    environment = os.environ | {"YANG_INSTALL": str(yang)}
    source = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment).stdout
    source = _DUMP.sub(_PLAIN, source).replace(
        b"from pyangbind.lib.yangtypes import TypedListType",
        b"from psid_bindings.leaf_lists import leaf_list_type as TypedListType",
    )
    partial = HERE / f"generated.{os.getpid()}"  # another test process may be importing the file
    partial.write_bytes(source)
    partial.replace(HERE / "psid_bindings/generated.py")


if __name__ == "__main__":
    generate()
