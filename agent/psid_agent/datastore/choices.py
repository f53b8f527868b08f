"""Writing one case of a choice deletes the others (RFC 7950, 7.9.6).

sysrepo leaves that to validation, which candidate does not get, so there the edit has to say it.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from psid_agent.datastore import nodes, trees
from psid_agent.datastore.native import NULL, ly, ly_ffi, untyped
from psid_agent.datastore.nodes import Node, Schema
from psid_agent.datastore.session import Datastore, Session


def remove_other_cases(session: Session, edit: Any, default_operation: str) -> None:
    """Add to an edit of candidate the removal of what it displaces."""
    parents = list(_merged_parents(nodes.siblings(edit), default_operation, {}))
    if not parents:
        return
    with (
        session.context() as context,
        session.unrestricted(),
        session.tree(Datastore.CANDIDATE) as stored,
    ):
        for parent in parents:
            if counterpart := parent.counterpart(stored):
                for node in list(_displaced(parent, counterpart, default_operation)):
                    _add_removal(context, parent, node)


def _merged_parents(
    named: Iterable[Node], default: str, known: dict[Schema, bool]
) -> Iterator[Node]:
    """Those that have a choice among their children. Parts with no choice are not entered."""
    for node in named:
        if _leads_to_a_choice(node.schema, known):
            is_merged = node.operation(default) in ("merge", "none")
            if is_merged and any(child.cases() for child in node.schema.children()):
                yield node
            yield from _merged_parents(node.children(), default, known)


def _leads_to_a_choice(schema: Schema, known: dict[Schema, bool]) -> bool:
    if schema not in known:
        known[schema] = any(
            child.cases() or _leads_to_a_choice(child, known) for child in schema.children()
        )
    return known[schema]


def _displaced(parent: Node, stored: Node, default: str) -> Iterator[Node]:
    named = list(parent.children())
    written = [node for node in named if node.operation(default) in nodes.WRITING]
    chosen = {choice: case for node in written for choice, case in node.schema.cases().items()}
    for node in stored.children():
        is_displaced = any(chosen.get(c, case) != case for c, case in node.schema.cases().items())
        if is_displaced and all((n.schema, n.keys) != (node.schema, node.keys) for n in named):
            yield node


def _add_removal(context: Any, parent: Node, node: Node) -> None:
    copy = ly_ffi.new("struct lyd_node **")
    with trees.reporting(context) as check:
        check(ly.lyd_dup_single(node.pointer, untyped(parent.pointer), 0, copy))
        check(
            ly.lyd_new_meta(context, copy[0], NULL, b"ietf-netconf:operation", b"remove", 0, NULL)
        )
