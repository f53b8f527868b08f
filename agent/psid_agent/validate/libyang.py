"""A short cut for documents with no error, on the platforms that libyang has a wheel for.

It only ever accepts. Whatever it does not accept is judged by `constraints`, as it is everywhere.
"""

import json
from collections.abc import Callable
from functools import cache
from typing import Any

from psid_agent import shipped
from psid_agent.model import MODULE, ROOT
from psid_agent.model.reader import Json

try:
    import oopt_gnpy_libyang as ly
except ImportError:
    ly = None


def accept(text: str, is_json: bool = False) -> Callable[[bool], Json] | None:
    """What gives the top container's members, with or without defaults."""
    if ly is None:
        return None
    try:
        tree = _context().parse_data(
            text,
            ly.DataFormat.JSON if is_json else ly.DataFormat.XML,
            ly.ParseOptions.Strict | ly.ParseOptions.NoState,
            ly.ValidationOptions.NoState | ly.ValidationOptions.Present,
        )
    except ly.Error:
        _context().clean_all_errors()
        return None

    def members(defaults: bool) -> Json:
        mode = ly.PrintFlags.WithDefaultsAll if defaults else ly.PrintFlags.WithDefaultsTrim
        printed = tree.print(ly.DataFormat.JSON, ly.PrintFlags.Shrink | mode)
        found: Json = json.loads(printed or "{}").get(ROOT, {})
        return found

    return None if tree is None else members


@cache
def _context() -> Any:
    ly.set_log_options(ly.LogOptions.Store)
    options = ly.ContextOptions.DisableSearchCwd | ly.ContextOptions.NoYangLibrary
    loaded = ly.Context(f"{shipped.YANG}:{shipped.ietf_yang()}", options)
    loaded.load_module(MODULE)
    return loaded
