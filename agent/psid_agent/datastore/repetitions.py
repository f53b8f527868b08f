"""Refuses an edit that says two things about one node, of which sysrepo would apply the last."""

from typing import Any

from psid_agent.datastore import nodes, trees
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.native import NULL, extra, ly, ly_ffi
from psid_agent.datastore.nodes import Node, Schema

_ADDITIVE = "merge", "none"

_Identity = tuple[object, ...]


def find(context: Any, tree: Any) -> Fault | None:
    """The first node that is there twice, or beside another case of its choice. Spoils `tree`.

    libyang looks for these before all else when it validates, so no Python runs for each node.
    Its later complaints are about what an edit may leave out.
    """
    modules = dict.fromkeys(node.schema.pointer.module for node in nodes.siblings(tree))
    top = ly_ffi.new("struct lyd_node **", tree)
    options = (
        ly.LYD_VALIDATE_NO_STATE | extra.LYD_VALIDATE_NO_DEFAULTS | extra.LYD_VALIDATE_NOT_FINAL
    )
    for node in nodes.siblings(tree):
        node.pointer.flags &= ~ly.LYD_DEFAULT  # or libyang frees an empty container of the caller's
    for module in modules:
        try:
            with trees.reporting(context) as check:
                check(extra.lyd_validate_module(top, module, options, NULL))
        except Rejected as error:
            if error.faults[0].tag == "bad-element":
                return error.faults[0]
    return None


def require_agreement(tree: Any, default_operation: str) -> None:
    """Look at every node. A list entry may be merged twice, if the two do not conflict."""
    statements = _Statements(default_operation)
    for node in nodes.siblings(tree):
        statements.add(node, ())


class _Statements:
    def __init__(self, default_operation: str) -> None:
        self._default = default_operation
        self._earlier: dict[_Identity, Node] = {}
        self._cases: dict[tuple[_Identity, Schema], Schema] = {}

    def add(self, node: Node, parent: _Identity) -> None:
        identity = parent, node.schema, *node.keys.values()
        earlier = self._earlier.setdefault(identity, node)
        if earlier is not node and not self._agree(earlier, node):
            raise _refusal(node, f'"{node.schema.name}" is given more than once')
        if node.is_falsely_default:
            message = "this is marked as the default value, and is not"
            raise Rejected(Fault("invalid-value", message, node.path))
        if node.operation(self._default) in nodes.WRITING:
            for choice, case in node.schema.cases().items():
                if self._cases.setdefault((parent, choice), case) != case:
                    raise _refusal(node, f'two cases of the choice "{choice.name}" are given')
        for child in node.children():
            self.add(child, identity)

    def _agree(self, first: Node, second: Node) -> bool:
        if first.schema.is_leaf and first.parent is second.parent:
            return False
        operation = first.operation(self._default)
        is_same = (operation, first.value) == (second.operation(self._default), second.value)
        return is_same and operation in _ADDITIVE


def _refusal(node: Node, message: str) -> Rejected:
    return Rejected(
        Fault("bad-element", message, node.path, info={"bad-element": node.schema.name})
    )
