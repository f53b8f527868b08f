"""What a worker of the read server does: first prune by NACM, then filter, then print.

In that order, what a user may not read has no effect on the answer. sysrepo has it the other way.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from psid_agent.datastore import trees
from psid_agent.datastore.faults import Rejected
from psid_agent.datastore.native import NULL, extra, extra_ffi, ly, ly_ffi, take, untyped
from psid_agent.datastore.session import Session
from psid_agent.datastore.trees import Defaults, Format


@dataclass(frozen=True)
class Filter:
    xpaths: Sequence[str]
    defaults: Defaults = Defaults.EXPLICIT
    depth: float = math.inf  # max-depth and config-filter of RFC 8526
    config: bool | None = None


@dataclass(frozen=True)
class Loaded:
    """What the read server has fetched for one user. A worker may use it up."""

    session: Session
    context: Any
    trees: Sequence[Any]


def select(loaded: Loaded, state: Sequence[bytes], wanted: Filter) -> bytes:
    """The XML that `wanted` selects of what is loaded and of `state`, compressed."""
    whole = ly_ffi.new("struct lyd_node **")
    parsed = (trees.parse(loaded.context, each, Format.JSON, trees.STATE) for each in state)
    for tree in (*loaded.trees, *parsed):
        if whole[0] == NULL:
            whole[0] = tree
        elif tree != NULL:
            with trees.reporting(loaded.context) as check:
                options = ly.LYD_MERGE_DESTRUCT | ly.LYD_MERGE_WITH_FLAGS
                check(ly.lyd_merge_siblings(whole, tree, options))
    readable = prune(loaded.session, whole[0])
    if readable == NULL:
        return zlib.compress(b"")
    selected = {node for xpath in wanted.xpaths for node in _find(loaded, readable, xpath)}
    trimmer, packer, parts = _Trimmer(selected, wanted), zlib.compressobj(1), []
    for top in list(siblings(readable)):
        if trimmer.keeps(top, 0):
            parts.append(packer.compress(trimmer.printed(top)))
    return b"".join([*parts, packer.flush()])


def readable(loaded: Loaded, documents: Sequence[bytes]) -> list[bytes]:
    """What the user may read of each JSON document."""
    parsed = (trees.parse(loaded.context, each, Format.JSON, trees.STATE) for each in documents)
    pruned = (prune(loaded.session, tree) for tree in parsed)
    return [trees.printed(tree, Format.JSON, Defaults.REPORT_ALL) for tree in pruned]


def check(loaded: Loaded, xpaths: Sequence[str]) -> None:
    """Raise unless each is an XPath over the schema."""
    for xpath in xpaths:
        found = ly_ffi.new("struct ly_set **")
        with trees.reporting(loaded.context) as check:
            check(ly.lys_find_xpath(loaded.context, NULL, xpath.encode(), 0, found))


def matching(loaded: Loaded, xpaths: Sequence[str], notifications: Sequence[bytes]) -> list[bool]:
    """For each notification in XML, whether one of `xpaths` holds for it."""
    verdicts, result = [], ly_ffi.new("ly_bool *")
    for each in notifications:
        with trees.operation(loaded.context, each, Format.XML, ly.LYD_TYPE_NOTIF_YANG) as tree:
            verdicts.append(
                any(not ly.lyd_eval_xpath(tree, x.encode(), result) and result[0] for x in xpaths)
            )
    return verdicts


def prune(session: Session, tree: Any) -> Any:
    """Free what the session's user may not read, and return what is left."""
    left = extra_ffi.new("void **", untyped(tree))
    if extra.sr_nacm_filter_data_read(session.handle, left):
        raise MemoryError("sysrepo cannot apply the NACM rules")
    return ly_ffi.cast("struct lyd_node *", left[0])


def siblings(node: Any) -> Iterator[Any]:
    """`node` and those after it. The one at hand may be freed."""
    while node != NULL:
        node, current = node.next, node
        yield current


def _find(loaded: Loaded, tree: Any, xpath: str) -> list[Any]:
    found = ly_ffi.new("struct ly_set **")
    try:
        with trees.reporting(loaded.context) as check:
            check(ly.lyd_find_xpath(tree, xpath.encode(), found))
    except Rejected as error:
        if "Memory allocation failed" in str(error):
            raise MemoryError from None
        raise
    return list(found[0].dnodes[0 : found[0].count]) if found[0].count else []


class _Trimmer:
    """Frees all but the selected nodes, their descendants, and the ancestors and keys they need."""

    def __init__(self, selected: set[Any], wanted: Filter) -> None:
        self._selected, self._wanted = selected, wanted
        self._ancestors: set[Any] = set()
        for node in selected:
            while (node := node.parent) != NULL and node not in self._ancestors:
                self._ancestors.add(node)
        self._is_cut = wanted.depth < math.inf
        self._options = ly.LYD_PRINT_SHRINK | wanted.defaults.value

    def keeps(self, node: Any, levels: float) -> bool:
        """Trim below `node`. `levels` are those that are still wanted, from this one down."""
        if node in self._selected:
            levels = self._wanted.depth
        if levels <= 0 and node not in self._ancestors:
            return False
        if self._is_cut and not ly.lyd_node_should_print(node, self._options):
            return False
        if levels == math.inf and self._wanted.config is None:
            return True
        is_config = bool(node.schema.flags & ly.LYS_CONFIG_W)
        is_kept = levels > 0 and self._wanted.config in (None, is_config)
        for child in siblings(ly.lyd_child(node)):
            if self.keeps(child, levels - 1):
                is_kept = True
            elif not (child.schema.nodetype == ly.LYS_LEAF and child.schema.flags & ly.LYS_KEY):
                ly.lyd_free_tree(child)
        return is_kept

    def printed(self, top: Any) -> bytes:
        """A container that is empty only because of the depth must still show."""
        out = ly_ffi.new("char **")
        options = self._options
        if self._is_cut:  # `keeps` has trimmed the defaults; libyang would take such containers too
            options = options & ~Defaults.TRIM.value | ly.LYD_PRINT_EMPTY_CONT
        if ly.lyd_print_mem(out, top, ly.LYD_XML, options):
            raise MemoryError("libyang cannot print a tree")
        return take(out[0])
