"""Finds the files that come with the package, in a wheel and in a checkout alike."""

import tomllib
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parent
IS_CHECKOUT = not (PACKAGE / "share").is_dir()
_SHARE = PACKAGE.parents[1] if IS_CHECKOUT else PACKAGE / "share"

YANG = _SHARE / "yang"
EXAMPLES = _SHARE / "examples"
DISSECTOR = PACKAGE / "wireshark/psid.lua"


@cache
def project() -> dict[str, Any]:
    """The [project] table of pyproject.toml: the version and the requirements."""
    table: dict[str, Any] = tomllib.loads((_SHARE / "pyproject.toml").read_text())["project"]
    return table


@cache
def ietf_yang() -> Path:
    """The directory of published IETF modules that pyang installs."""
    files = distribution("pyang").files or []
    (module,) = (file for file in files if file.name == "ietf-netconf-acm.yang")
    return Path(module.locate()).resolve().parent
