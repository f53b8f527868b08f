"""libyang data trees: to and from text."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any

from psid_agent.datastore import faults
from psid_agent.datastore.native import NULL, extra, ly, ly_ffi, take, text, untyped
from psid_agent.model.reader import Json

# Options for `parse`. None of them validates: sysrepo does, once an edit is merged.
STATE: int = ly.LYD_PARSE_ONLY | ly.LYD_PARSE_STRICT
CONFIG: int = STATE | ly.LYD_PARSE_NO_STATE
LENIENT: int = ly.LYD_PARSE_ONLY | ly.LYD_PARSE_OPAQ


class Format(Enum):
    XML = ly.LYD_XML
    JSON = ly.LYD_JSON


class Defaults(Enum):
    """The modes of RFC 6243."""

    EXPLICIT = ly.LYD_PRINT_WD_EXPLICIT
    TRIM = ly.LYD_PRINT_WD_TRIM
    REPORT_ALL = ly.LYD_PRINT_WD_ALL
    REPORT_ALL_TAGGED = ly.LYD_PRINT_WD_ALL_TAG


def parse(context: Any, document: bytes, encoding: Format, options: int) -> Any:
    """A new tree, which may be NULL. The caller frees it."""
    tree = ly_ffi.new("struct lyd_node **")
    with reporting(context) as check:
        check(ly.lyd_parse_data_mem(context, document, encoding.value, options, 0, tree))
    return untyped(tree[0])


@contextmanager
def parsed(context: Any, document: bytes, encoding: Format, options: int) -> Iterator[Any]:
    tree = parse(context, document, encoding, options)
    try:
        yield tree
    finally:
        ly.lyd_free_all(tree)


def copied(tree: Any) -> Any:
    """A new tree, in which validation can still tell new nodes from old. The caller frees it."""
    copy = ly_ffi.new("struct lyd_node **")
    options = ly.LYD_DUP_RECURSIVE | ly.LYD_DUP_WITH_FLAGS
    if tree != NULL and ly.lyd_dup_siblings(tree, NULL, options, copy):
        raise MemoryError("libyang cannot copy a tree")
    return untyped(copy[0])


def from_json(context: Any, document: Json) -> Any:
    """A new tree of configuration or state. The caller frees it."""
    return parse(context, json.dumps(document).encode(), Format.JSON, STATE)


def parse_into(context: Any, parent: Any, members: Json) -> None:
    """Add `members` to the children of `parent`."""
    with _reader(json.dumps(members).encode()) as source, reporting(context) as check:
        check(ly.lyd_parse_data(context, parent, source, ly.LYD_JSON, STATE, 0, NULL))


@contextmanager
def operation(context: Any, document: bytes, encoding: Format, kind: int) -> Iterator[Any]:
    """The tree of an RPC's input or of a notification."""
    tree = ly_ffi.new("struct lyd_node **")
    try:
        with _reader(document) as source, reporting(context) as check:
            strict = ly.LYD_PARSE_STRICT
            check(ly.lyd_parse_op(context, NULL, source, encoding.value, kind, strict, tree, NULL))
        yield untyped(tree[0])
    finally:
        ly.lyd_free_all(tree[0])


def add_output(context: Any, rpc: Any, reply: Json) -> None:
    """Give the node of an RPC the output that `reply` has under the RPC's name."""
    with (
        operation(context, json.dumps(reply).encode(), Format.JSON, ly.LYD_TYPE_REPLY_YANG) as tree,
        reporting(context) as check,
    ):
        check(ly.lyd_dup_siblings(ly.lyd_child(tree), rpc, ly.LYD_DUP_RECURSIVE, NULL))


@contextmanager
def difference(context: Any, old: Any, new: Any) -> Iterator[Any]:
    """The diff of two trees, in which a default counts as a value."""
    diff = ly_ffi.new("struct lyd_node **")
    try:
        with reporting(context) as check:
            check(ly.lyd_diff_siblings(old, new, ly.LYD_DIFF_DEFAULTS, diff))
        yield untyped(diff[0])
    finally:
        ly.lyd_free_all(diff[0])


def validated(context: Any, tree: Any, modules: Iterable[str]) -> Json:
    """A valid configuration with its defaults, which `modules` get even if absent. Frees `tree`."""
    top = ly_ffi.new("struct lyd_node **", tree)
    try:
        with reporting(context, "operation-failed", "must-violation") as check:
            for name in modules:
                module = extra.ly_ctx_get_module_implemented(context, name.encode())
                check(extra.lyd_validate_module(top, module, ly.LYD_VALIDATE_NO_STATE, NULL))
        return as_json(top[0])
    finally:
        ly.lyd_free_all(top[0])


def printed(tree: Any, encoding: Format, defaults: Defaults = Defaults.EXPLICIT) -> bytes:
    """The text of `tree` and its siblings."""
    if tree == NULL:
        return b"{}" if encoding is Format.JSON else b""
    out = ly_ffi.new("char **")
    options = ly.LYD_PRINT_SIBLINGS | ly.LYD_PRINT_SHRINK | defaults.value
    if ly.lyd_print_mem(out, untyped(tree), encoding.value, options):
        raise MemoryError("libyang cannot print a tree")
    return take(out[0])


def as_json(tree: Any) -> Json:
    """`tree` with its defaults, as the model reads it."""
    document: Json = json.loads(printed(tree, Format.JSON, Defaults.REPORT_ALL))
    return document


@contextmanager
def reporting(
    context: Any, tag: str = "invalid-value", app_tag: str | None = None
) -> Iterator[Any]:
    """Gives a function that raises libyang's first error if a call's result says there was one.

    The tags are for an error that is not recognised.
    """

    def check(result: int) -> None:
        if result != ly.LY_SUCCESS:
            error = ly.ly_err_first(context)
            if error == NULL:
                raise faults.Rejected(faults.Fault("operation-failed", f"libyang error {result}"))
            path = text(error.data_path) or text(error.schema_path)
            message = text(error.msg) or ""
            raise faults.Rejected(
                faults.classify(message, path, tag, text(error.apptag) or app_tag)
            )

    store = ly_ffi.new("uint32_t *", ly.LY_LOSTORE)
    ly.ly_err_clean(context, NULL)
    previous = ly.ly_temp_log_options(store)
    try:
        yield check
    finally:
        ly.ly_temp_log_options(NULL if previous is None else previous)
        ly.ly_err_clean(context, NULL)


@contextmanager
def _reader(document: bytes) -> Iterator[Any]:
    source, buffer = ly_ffi.new("struct ly_in **"), ly_ffi.from_buffer(document)
    ly.ly_in_new_memory(buffer, source)
    try:
        yield source[0]
    finally:
        ly.ly_in_free(source[0], False)
