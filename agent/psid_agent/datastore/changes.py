"""The edits of a netconf-config-change notification (RFC 6470), as one user may see them."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

from psid_agent.datastore import selection, trees
from psid_agent.datastore.native import NULL, ffi, ly, ly_ffi, sr, take, text
from psid_agent.datastore.selection import Loaded, siblings
from psid_agent.datastore.session import Session
from psid_agent.datastore.trees import Format
from psid_agent.model.reader import Json

MAX_EDITS = 1000


def edits(loaded: Loaded, diff: bytes) -> list[Json]:
    """In a worker: the topmost nodes that `diff` changes. Of too many, their top-level ancestors."""
    whole = trees.parse(loaded.context, diff, Format.JSON, trees.STATE)
    tree = selection.prune(loaded.session, whole)
    found = list(itertools.islice(_changed(tree), MAX_EDITS + 1))
    if len(found) > MAX_EDITS or any(_has_no_path(node) for node, _ in found):
        found = [(top, "merge") for top in siblings(tree) if any(_changed_within(top))]
    return [{"target": _path(node), "operation": operation} for node, operation in found]


def changed_by(event: Session) -> Json:
    if (user := event.caller) is None:
        return {"server": [None]}
    number = ffi.new("const void **")
    sr.sr_session_get_orig_data(event.handle, 0, NULL, number)
    return {"username": user, "session-id": ffi.cast("uint32_t *", number[0])[0]}


def as_xml(session: Session, notification: Json) -> bytes:
    document = json.dumps(notification).encode()
    with (
        session.context() as context,
        trees.operation(context, document, Format.JSON, ly.LYD_TYPE_NOTIF_YANG) as tree,
    ):
        return trees.printed(tree, Format.XML)


def _changed(first: Any) -> Iterator[tuple[Any, str]]:
    for node in siblings(first):
        yield from _changed_within(node)


def _changed_within(node: Any) -> Iterator[tuple[Any, str]]:
    marks = (each for each in siblings(node.meta) if text(each.name) == "operation")
    if (operation := next(map(_value, marks), "none")) != "none":
        yield node, operation
    else:
        yield from _changed(ly.lyd_child(node))


def _value(mark: Any) -> str:
    context, value = mark.parent.schema.module.ctx, ly_ffi.addressof(mark, "value")
    return text(ly.lyd_value_get_canonical(context, value)) or ""


def _has_no_path(node: Any) -> bool:
    """A key with both kinds of quote cannot be written in an instance-identifier."""
    return bool(ly.lyd_find_path(node, _path(node).encode(), False, NULL))


def _path(node: Any) -> str:
    return take(ly.lyd_path(node, ly.LYD_PATH_STD, NULL, 0)).decode()
