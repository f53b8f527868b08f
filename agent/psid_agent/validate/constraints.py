"""Checks a tree of items against the YANG module, and reports no error that another one causes.

A `must` is not evaluated here: each repeats one of the model's rules, which name the values.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from psid_agent.model import MODULE, outline
from psid_agent.model.findings import Step
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.model.reader import Json
from psid_agent.validate import values
from psid_agent.validate.items import MAX_DEPTH, Item, Locator
from psid_agent.validate.problems import Problem, did_you_mean

# The forms of XPath that the module uses, without their prefixes.
_WHEN = re.compile(r"(?:derived-from-or-self\()?\.\./([\w-]+)(?:(?:,| =) '([\w-]+)'\)?)?")
_LEAFREF = re.compile(rf"(?:((?:\.\./)+)|/{MODULE}/)([\w-]+)/([\w-]+)")

_Target = tuple[int, str, str]  # of a leafref: the steps up, then a list and its key
_Fault = tuple[Item, Problem | None]  # what to take out, and why unless an earlier error says it


class _Shape(NamedTuple):
    default: Any
    least: int  # how many there must be, of it or of its choice
    is_implied: bool  # a container whose defaults apply without it
    when: tuple[str, str | None] | None  # the sibling that must exist, and its value
    unique: list[list[str]]
    target: _Target | None


def check(top: Item) -> list[Problem]:
    """Takes out of `top` what is at fault, so that the rest is valid."""
    problems = []
    faults = list(_bad_values(top))
    while True:
        problems += [problem for _, problem in faults if problem]
        _take_out([item for item, _ in faults])
        faults = list(_violations(top, Locator(top)))
        # The model's rules would draw wrong conclusions from an entry that lacks a leaf.
        faults = faults or [(entry, None) for entry in _incomplete(top)]
        if not faults:
            return problems


def members(item: Item, defaults: bool) -> Json:
    """A valid container or entry as JSON, with every default or with none."""
    return _members(item.node, item.children, defaults)


def _members(node: SchemaNode, children: list[Item], defaults: bool) -> Json:
    given: dict[str, list[Item]] = {}
    for child in children:
        given.setdefault(child.name, []).append(child)
    found: Json = {}
    for name, (inner, shape) in _children(node).items():
        if not (items := given.get(name)):
            if defaults and _applies(shape, node, children):
                if shape.default is not None:
                    found[name] = shape.default
                elif shape.is_implied and (implied := _members(inner, [], defaults)):
                    found[name] = implied
        elif inner.kind is Kind.LEAF:
            if (value := _value(items[0]).json) != shape.default or defaults:
                found[name] = value
        elif inner.kind is Kind.LEAF_LIST:
            found[name] = [each.json for each in sorted(map(_value, items))]
        elif inner.kind is Kind.LIST:
            found[name] = [members(each, defaults) for each in sorted(items, key=_order)]
        elif (held := members(items[0], defaults)) or not shape.is_implied:
            found[name] = held
    return found


def _value(item: Item) -> values.Value:
    return values.parser(item.node)(item.text)


def _order(entry: Item) -> Any:
    return next(_value(child).order for child in entry.children if child.name == entry.node.key)


def _bad_values(item: Item) -> Iterator[_Fault]:
    for child in item.children:
        if not child.node.is_leafy:
            yield from _bad_values(child)
            continue
        try:
            _value(child)
        except ValueError as error:
            yield _fault(child, *values.objection(child.node, child.text, error))


def _violations(item: Item, locator: Locator) -> Iterator[_Fault]:
    shapes = _children(item.node)
    chosen: dict[str, str] = {}
    for child in item.children:
        node, shape = shapes[child.name]
        if not _applies(shape, item.node, item.children):
            yield _misplaced(child, shape)
        elif node.choice and (rival := chosen.setdefault(node.choice, node.name)) != node.name:
            yield _fault(item, f"this has {rival!r} or {node.name!r}, not both")
            return
        elif shape.target:
            yield from _dangling(child, shape.target, locator)
        elif not node.is_leafy:
            yield from _violations(child, locator)
    for names, shape in _demands(item.node):
        count = sum(child.name in names for child in item.children)
        if count < shape.least and _applies(shape, item.node, item.children):
            many = shapes[names[0]][0].kind in (Kind.LIST, Kind.LEAF_LIST)
            quantity = f"at least {'one' if shape.least == 1 else shape.least} " * many
            message = f"this needs {quantity}{' or '.join(map(repr, names))}"
            yield _fault(item, message) if item.lost.isdisjoint(names) else (item, None)
    for name, (_, shape) in shapes.items():
        for leaves in shape.unique:
            yield from _repeated([child for child in item.children if child.name == name], leaves)


def _incomplete(item: Item) -> Iterator[Item]:
    if item.lost and item.node.kind is Kind.LIST:
        yield item
    for child in item.children:
        if child.children or child.lost:
            yield from _incomplete(child)


def _applies(shape: _Shape, parent: SchemaNode, siblings: list[Item]) -> bool:
    if shape.when is None:
        return True
    name, wanted = shape.when
    given = next((each.text for each in siblings if each.name == name), None)
    actual = _children(parent)[name][1].default if given is None else given
    return actual is not None and wanted in (None, actual)


def _misplaced(item: Item, shape: _Shape) -> _Fault:
    assert shape.when
    assert item.parent
    name, wanted = shape.when
    if name in item.parent.lost:
        return item, None
    return _fault(item, f"this applies only with {name} {wanted or 'set'}")


def _dangling(item: Item, target: _Target, locator: Locator) -> Iterator[_Fault]:
    (steps_up, kind, key), holder = target, item
    for _ in range(steps_up):
        holder = holder.parent or holder
    if locator.child(holder, Step(kind, key, item.text)):
        return
    if kind in holder.lost:
        yield item, None
    else:
        known = (each.key or "" for each in holder.children if each.name == kind)
        yield _fault(item, f"there is no {kind} {item.text!r}", did_you_mean(item.text, known))


def _repeated(entries: list[Item], leaves: list[str]) -> Iterator[_Fault]:
    firsts: dict[tuple[object, ...], Item] = {}
    for entry in entries:
        held = tuple(_value(leaf).json for name in leaves if (leaf := entry.child(name)))
        if len(held) == len(leaves) and (first := firsts.setdefault(held, entry)) is not entry:
            message = f"{entry.name} {first.key!r} has the same {' and '.join(leaves)}"
            yield entry, Problem(entry.place, str(entry.path), message, related=first.place)


def _fault(item: Item, message: str, hint: str | None = None) -> _Fault:
    return item, Problem(item.place, str(item.path), message, hint=hint)


def _take_out(items: list[Item]) -> None:
    """Remove `items`. An entry goes with its key."""
    gone = {i.parent if i.parent and i.name == i.parent.node.key else i for i in items}
    for parent in {item.parent for item in gone if item.parent}:
        parent.lost.update(child.name for child in parent.children if child in gone)
        parent.children = [child for child in parent.children if child not in gone]


@cache
def _children(node: SchemaNode) -> dict[str, tuple[SchemaNode, _Shape]]:
    return {name: (each, _shape(each)) for name, each in node.children.items() if each.is_config}


@cache
def _demands(node: SchemaNode) -> list[tuple[tuple[str, ...], _Shape]]:
    """The children that must be there. Those of one choice stand together."""
    found = {}
    for name, (child, shape) in _children(node).items():
        if shape.least:
            rivals = (n for n, c in node.children.items() if c.choice == child.choice)
            found[tuple(rivals) if child.choice else (name,)] = shape
    return list(found.items())


def _shape(node: SchemaNode) -> _Shape:
    statement = outline.statements()[node]

    def argument(keyword: str, of: Any = statement) -> str | None:
        found = of.search_one(keyword)
        return found and str(found.arg)

    when = target = None
    if condition := argument("when"):
        parsed = _WHEN.fullmatch(condition.replace("ps:", ""))
        assert parsed, f"the validator cannot evaluate {condition}"
        when = parsed[1], parsed[2]
    if "leafref" in node.types:
        path = statement.i_leafref.path_.arg
        parsed = _LEAFREF.fullmatch(path.replace("ps:", ""))
        assert parsed, f"the validator cannot follow {path}"
        target = parsed[1].count("/") if parsed[1] else MAX_DEPTH, parsed[2], parsed[3]
    default = getattr(statement, "i_default_str", None) or None  # its own, or its type's
    is_mandatory = argument("mandatory", statement.parent.parent if node.choice else statement)
    return _Shape(
        default=None if default is None else values.parser(node)(default).json,
        least=int(argument("min-elements") or is_mandatory == "true"),
        is_implied=node.kind is Kind.CONTAINER and not node.is_presence,
        when=when,
        unique=[each.arg.split() for each in statement.search("unique")],
        target=target,
    )
