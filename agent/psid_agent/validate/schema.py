"""The YANG module without sysrepo: libyang comes in a wheel of its own."""

import json
from functools import cache
from typing import Any

import oopt_gnpy_libyang as ly

from psid_agent import shipped
from psid_agent.errors import PsidError
from psid_agent.model import MODULE, ROOT
from psid_agent.model.reader import Json


@cache
def context() -> Any:
    ly.set_log_options(ly.LogOptions.Store)
    options = ly.ContextOptions.DisableSearchCwd | ly.ContextOptions.NoYangLibrary
    loaded = ly.Context(f"{shipped.YANG}:{shipped.ietf_yang()}", options)
    loaded.load_module(MODULE)
    return loaded


def to_json(xml: str) -> Json:
    """The members of the top container in an agent's reply. A later release's nodes are left out."""
    try:
        tree = context().parse_data(xml, ly.DataFormat.XML, ly.ParseOptions.ParseOnly)
    except ly.Error:
        reason = context().errors()[-1].message
        raise PsidError(f"the agent's reply does not fit this release's model: {reason}") from None
    printed = tree and tree.print(ly.DataFormat.JSON, ly.PrintFlags.Shrink)
    members: Json = json.loads(printed or "{}").get(ROOT, {})
    return members
