"""Applies an edit to a base, as edit-config would (RFC 6241, section 7.2)."""

import copy
from collections.abc import Iterator

from psid_agent.model.outline import Kind
from psid_agent.validate.items import Item, empty_top
from psid_agent.validate.problems import Problem


def first_dependency(edit: Item, default_operation: str) -> Item | None:
    """The first item whose outcome depends on what the node holds already."""
    if (edit.operation or default_operation) == "replace":
        return None
    if default_operation == "none":
        return edit
    return next((item for item in edit.walk() if item.operation), None)


def apply(base: Item, edit: Item, default_operation: str) -> tuple[Item, list[Problem]]:
    """The outcome. It takes `base` apart, and leaves `edit` as it is."""
    operation = edit.operation or default_operation
    problems = []
    if operation == "create" and base.children:
        problems.append(_problem(edit, "this cannot be created, since it exists", base))
    if operation in ("delete", "remove"):
        return empty_top(edit.place), []
    if operation == "replace":
        base = empty_top(edit.place)
    return base, [*problems, *_apply_children(base, edit, operation)]


def _apply_children(target: Item, edit: Item, inherited: str) -> Iterator[Problem]:
    children = {child.identity: child for child in target.children}
    target.lost |= edit.lost
    for change in edit.children:
        operation = change.operation or inherited
        old = children.get(change.identity)
        is_implied = change.node.kind is Kind.CONTAINER and not change.node.is_presence
        if change.name == target.node.key:
            children.setdefault(change.identity, _fresh(change, target))
        elif operation in ("delete", "remove"):
            if children.pop(change.identity, None) is None and operation == "delete":
                yield _problem(change, "this cannot be deleted, since it does not exist")
        elif operation == "create" and old:
            yield _problem(change, "this cannot be created, since it exists", old)
        elif operation == "none" and not old and not is_implied:
            yield _problem(change, "this does not exist, and default-operation is none")
        elif operation != "none" or not change.node.is_leafy:
            if not old or operation == "replace" or change.node.is_leafy:
                old = children[change.identity] = _fresh(change, target)
            if change.node.choice:  # a new case displaces the base's
                for rival in target.children:
                    if rival.node.choice == change.node.choice and rival.name != change.name:
                        children.pop(rival.identity, None)
            yield from _apply_children(old, change, operation)
    target.children = list(children.values())


def _fresh(change: Item, parent: Item) -> Item:
    item = copy.copy(change)
    item.children, item.parent, item.lost = [], parent, set()
    return item


def _problem(change: Item, message: str, related: Item | None = None) -> Problem:
    return Problem(
        change.place, str(change.path), message, related=related.place if related else None
    )
