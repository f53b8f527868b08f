"""Whether a user may make a change, decided without regard to what that user may not read.

sysrepo checks only what a change alters, so its answer tells whether a hidden node exists and
whether a guess at its value was right. Here a hidden node needs the rights for every case.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from psid_agent.datastore import nacm, nodes, trees
from psid_agent.datastore.nacm import WRITES, Place, Rights
from psid_agent.datastore.nodes import Node
from psid_agent.datastore.session import Datastore, Session

_DELETING = "replace", "delete", "remove"
_NEEDED_IF_HIDDEN = {"merge": ("create", "update"), "replace": WRITES, "remove": ("delete",)}
_NEEDED_FOR_DIFF = {"create": "create", "replace": "update", "delete": "delete"}


class Authorization:
    """For one change to one datastore. Use while the YANG context is held."""

    def __init__(
        self, session: Session, rights: Rights, datastore: Datastore, resources: ExitStack
    ) -> None:
        self._session = session
        self._datastore = datastore
        self._resources = resources
        self._rights = rights
        self._loaded: Any = None

    def check_hidden_nodes(self, edit: Any, default_operation: str) -> None:
        if not self._rights.are_unlimited:
            for node in nodes.siblings(edit):
                self._check_named(node, default_operation, under_hidden=False)

    def check_replacement(self, new: Any, kept_module: str | None = None) -> None:
        """For a tree that is to be all that the datastore holds."""
        for node in nodes.siblings(new):
            self._check_named(node, "replace", under_hidden=False)
        for node in nodes.siblings(self._stored()):
            if node.schema.module != kept_module:
                self._check_deletable(node, node)

    def check_copy(self, source: Datastore) -> None:
        """Either datastore may hold hidden nodes that the other lacks."""
        if self._rights.are_unlimited:
            return
        with self._session.unrestricted(), self._session.tree(source) as new:
            for node in (*nodes.siblings(new), *nodes.siblings(self._stored())):
                self._check_unseen(node, node, WRITES)

    def may_deny(self, edit: Any, default_operation: str) -> bool:
        """Whether the answer depends on what the edit changes."""
        return not (
            self._rights.are_unlimited
            or self._are_writable(nodes.siblings(edit), default_operation)
        )

    def check_staged(self) -> None:
        """What sysrepo checks when it applies the staged edit."""
        with (
            self._session.unrestricted(),
            self._session.tree(self._datastore) as new,
            self._session.context() as context,
            trees.difference(context, self._stored(), new) as diff,
        ):
            self._check_changes(nodes.siblings(diff))

    def _stored(self) -> Any:
        """The datastore, read by a session that has nothing staged."""
        if self._loaded is None:
            reader = self._resources.enter_context(self._session.sibling())
            self._loaded = self._resources.enter_context(reader.tree(self._datastore))
        return self._loaded

    def _check_named(self, node: Node, default: str, under_hidden: bool) -> None:
        rights, place = self._rights, nacm.place_of(node)
        if not under_hidden and (node.schema.is_key or rights.allow_throughout("read", place)):
            return
        operation = node.operation(default)
        is_hidden = under_hidden or not rights.allow("read", place)
        if is_hidden:
            self._check_hidden(node, place, operation)
        elif operation in _DELETING and (stored := node.counterpart(self._stored())):
            self._check_deletable(stored, node)
        for child in node.children():
            self._check_named(child, default, is_hidden)

    def _check_hidden(self, node: Node, place: Place, operation: str) -> None:
        rights = self._rights
        if operation == "create" and node.own_operation is None and _has_new_entry_above(node):
            needed: Iterable[str] = ("create",)
        elif operation in _NEEDED_IF_HIDDEN:
            needed = _NEEDED_IF_HIDDEN[operation]
        else:
            raise rights.denial(
                node,
                f'"{rights.user}" may not read this node, and the operation "{operation}" '
                "would tell whether it exists",
            )
        if not all(rights.allow(each, place) for each in needed):
            raise rights.denial(node)
        if operation in _DELETING and not rights.allow_throughout("delete", place):
            raise rights.denial(node)

    def _check_deletable(self, stored: Node, named: Node) -> None:
        self._check_unseen(stored, named, ("delete",))

    def _check_unseen(self, node: Node, named: Node, needed: Iterable[str]) -> None:
        """Require `needed` for each hidden node that `node` could hold, whether or not it does."""
        rights, place = self._rights, nacm.place_of(node)

        def is_harmless(place: Place) -> bool:
            return all(rights.allow_throughout(each, place) for each in needed)

        if rights.allow_throughout("read", place) or is_harmless(place):
            return
        hidden = [each for each in (place, *nacm.below(place)) if not rights.allow("read", each)]
        if any(not each[-1].schema.is_key and not is_harmless(each) for each in hidden):
            raise rights.denial(
                named, f'this may hold nodes that "{rights.user}" may neither read nor change'
            )
        for child in node.children():
            if child.schema.is_inner and rights.allow("read", nacm.place_of(child)):
                self._check_unseen(child, named, needed)

    def _are_writable(self, named: Iterable[Node], default: str) -> bool:
        for node in named:
            place = nacm.place_of(node)
            if all(self._rights.allow_throughout(each, place) for each in WRITES):
                continue
            if not (
                node.schema.is_inner
                and node.operation(default) not in _DELETING
                and all(self._rights.allow(each, place) for each in ("create", "update"))
                and self._are_writable(node.children(), default)
            ):
                return False
        return True

    def _check_changes(self, changed: Iterable[Node]) -> None:
        for node in changed:
            if needed := _NEEDED_FOR_DIFF.get(node.operation("none")):
                place = nacm.place_of(node)
                if self._rights.allow_throughout(needed, place):
                    continue
                if not self._rights.allow(needed, place):
                    raise self._rights.denial(node)
            self._check_changes(node.children())


def _has_new_entry_above(node: Node) -> bool:
    """A list entry that is being created holds nothing yet, which a container may."""
    parent = node.parent
    if parent is None or parent.operation("none") != "create":
        return False
    return parent.schema.is_list or _has_new_entry_above(parent)
