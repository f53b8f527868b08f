"""libyang's nodes one at a time, for the few checks that have to look inside a tree.

They are valid only while their tree and its context are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from psid_agent.datastore import trees
from psid_agent.datastore.native import NULL, extra, extra_ffi, ly, ly_ffi, take, text

WRITING = "merge", "replace", "create"  # the operations after which a node exists


@dataclass(frozen=True)
class Schema:
    """A data node of a YANG module."""

    pointer: Any

    @classmethod
    def at(cls, context: Any, path: str) -> "Schema | None":
        with trees.reporting(context):
            found = ly.lys_find_path(context, NULL, path.encode(), 0)
        return None if found == NULL else cls(found)

    @property
    def name(self) -> str:
        return text(self.pointer.name) or ""

    @property
    def module(self) -> str:
        return text(self.pointer.module.name) or ""

    @property
    def is_leaf(self) -> bool:
        return bool(self.pointer.nodetype == ly.LYS_LEAF)

    @property
    def is_leaf_list(self) -> bool:
        return bool(self.pointer.nodetype == ly.LYS_LEAFLIST)

    @property
    def is_list(self) -> bool:
        return bool(self.pointer.nodetype == ly.LYS_LIST)

    @property
    def is_inner(self) -> bool:
        return bool(self.pointer.nodetype & (ly.LYS_LIST | ly.LYS_CONTAINER))

    @property
    def is_key(self) -> bool:
        return self.is_leaf and bool(self.pointer.flags & ly.LYS_KEY)

    @property
    def is_config(self) -> bool:
        return bool(self.pointer.flags & ly.LYS_CONFIG_W)

    @property
    def is_ordered_by_user(self) -> bool:
        return (self.is_list or self.is_leaf_list) and bool(self.pointer.flags & ly.LYS_ORDBY_USER)

    @property
    def extensions(self) -> set[str]:
        """Each as module:name."""
        used = self.pointer.exts
        count = 0 if used == NULL else ly_ffi.cast("uint64_t *", used)[-1]  # a sized array
        definitions = (getattr(used[index], "def") for index in range(count))
        return {f"{text(each.module.name)}:{text(each.name)}" for each in definitions}

    def children(self) -> Iterator["Schema"]:
        """Those that are configuration, with the cases of its choices."""
        child = NULL
        while self.is_inner and (child := ly.lys_getnext(child, self.pointer, NULL, 0)) != NULL:
            if (schema := Schema(child)).is_config:
                yield schema

    def cases(self) -> dict["Schema", "Schema"]:
        """The case that it is in, for each choice between it and its parent."""
        found, node = {}, self.pointer
        while node.parent != NULL and node.parent.nodetype & (ly.LYS_CASE | ly.LYS_CHOICE):
            if node.parent.nodetype == ly.LYS_CHOICE:
                found[Schema(node.parent)] = Schema(node)
            node = node.parent
        return found


class Node:
    """A node of a configuration, an edit or a diff."""

    def __init__(self, pointer: Any, parent: "Node | None") -> None:
        self.pointer = pointer
        self.parent = parent
        self.schema = Schema(ly_ffi.cast("struct lysc_node *", extra.lyd_node_schema(pointer)))

    @property
    def path(self) -> str:
        return take(ly.lyd_path(self.pointer, ly.LYD_PATH_STD, NULL, 0)).decode()

    @property
    def value(self) -> str | None:
        """In its canonical form."""
        return text(ly.lyd_get_value(self.pointer))

    @cached_property
    def keys(self) -> dict[str, str]:
        """What tells an entry from its siblings. A leaf-list's key is '.'."""
        if self.schema.is_leaf_list:
            return {".": self.value or ""}
        found = {}
        for child in self.children() if self.schema.is_list else ():
            if not child.schema.is_key:
                break
            found[child.schema.name] = child.value or ""
        return found

    @cached_property
    def own_operation(self) -> str | None:
        if self.pointer.schema == NULL:  # only a deleted leaf is let through without a value
            return "remove" if self._is_opaque_removal else "delete"
        meta = self.pointer.meta
        while meta != NULL:
            if text(meta.name) == "operation":
                context = self.pointer.schema.module.ctx
                return text(ly.lyd_value_get_canonical(context, ly_ffi.addressof(meta.value)))
            meta = meta.next
        return None

    @property
    def _is_opaque_removal(self) -> bool:
        attribute = ly_ffi.cast("struct lyd_node_opaq *", self.pointer).attr
        return attribute != NULL and text(attribute.value) == "remove"

    @property
    def is_falsely_default(self) -> bool:
        """Whether it is marked as having its default value, and has another."""
        is_marked = not self.schema.is_inner and self.pointer.flags & ly.LYD_DEFAULT
        return bool(is_marked and not ly.lyd_is_default(self.pointer))

    def operation(self, default: str) -> str:
        """Its own, or else the one that it inherits."""
        return self.own_operation or (self.parent.operation(default) if self.parent else default)

    def children(self) -> Iterator["Node"]:
        return siblings(ly.lyd_child(self.pointer), self)

    def counterpart(self, tree: Any) -> "Node | None":
        """The same container or list entry in another tree."""
        parent = self.parent and self.parent.counterpart(tree)
        if self.parent and not parent:
            return None
        match = extra_ffi.new("void **")
        first = ly.lyd_child(parent.pointer) if parent else tree
        if first == NULL or extra.lyd_find_sibling_first(first, self.pointer, match):
            return None
        return Node(ly_ffi.cast("struct lyd_node *", match[0]), parent)


def siblings(first: Any, parent: Node | None = None) -> Iterator[Node]:
    pointer = ly_ffi.cast("struct lyd_node *", first)
    while pointer != NULL:
        yield Node(pointer, parent)
        pointer = pointer.next
