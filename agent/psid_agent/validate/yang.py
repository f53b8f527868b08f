"""Has libyang check a document, and collects all its errors without those that others cause.

libyang stops between its stages, so what it objects to is taken out and it is asked again.
"""

import re
from typing import Any

import oopt_gnpy_libyang as ly

from psid_agent.errors import PsidError
from psid_agent.model.findings import NodePath, Step
from psid_agent.model.outline import Kind
from psid_agent.validate import schema
from psid_agent.validate.items import Item, Locator, to_xml
from psid_agent.validate.problems import Problem, did_you_mean

_STRICT = ly.ParseOptions.Strict | ly.ParseOptions.NoState
_VALIDATE = ly.ValidationOptions.NoState | ly.ValidationOptions.Present
_STEP = re.compile(r"""/(?:[\w-]+:)?([\w-]+)(?:\[([\w.-]+)=(['"])(.*?)\3\](?=/|$))?""", re.DOTALL)
_ABSENT = re.compile(r'(Mandatory node|Mandatory choice|Too few) "(.*?)"')
_MEANINGS = {
    "path-segment-id": "an IPv6 address or a label from 16 to 1048575",
    "segment-id": "an IPv6 address or a label from 16 to 1048575",
    "ip-prefix": "an IPv4 or IPv6 prefix",
    "ipv6-prefix": "an IPv6 prefix",
    "ip-address-no-zone": "an IPv4 or IPv6 address",
    "ipv6-address-no-zone": "an IPv6 address",
}


def parse(text: str, is_json: bool = False) -> Any:
    """libyang's tree, with defaults, or None if the document has any error."""
    tree, _ = _attempt(text, is_json, _STRICT, _VALIDATE)
    return tree


def check(top: Item) -> tuple[Any, list[Problem]]:
    """The tree of what is left of `top` once its faulty entries are taken out, and their errors."""
    problems: list[Problem] = []
    everything = _VALIDATE | ly.ValidationOptions.MultiError
    xml, lines = to_xml(top)
    _, errors = _attempt(xml, False, _STRICT | ly.ParseOptions.ParseOnly, everything)
    faulty = []
    for error in errors:
        item = lines[min(error.line, len(lines)) - 1]
        if not error.message.startswith("List instance is missing its key"):
            problems.append(_bad_value(item, error.message))
            faulty.append(item)
    while True:
        _take_out(faulty)
        tree, errors = _attempt(to_xml(top)[0], False, _STRICT, everything)
        locator = Locator(top)
        found = [_violation(locator, top, error) for error in errors]
        problems += [problem for _, problem in found if problem]
        # The model's rules would draw wrong conclusions from an entry that lacks a leaf.
        faulty = [item for item, _ in found] or [item for item in top.walk() if _is_maimed(item)]
        if not faulty:
            return tree, problems
        if top in faulty:
            raise PsidError(f"libyang gave an error that has no place: {errors[0].message}")


def _attempt(text: str, is_json: bool, parsing: Any, validation: Any) -> tuple[Any, list[Any]]:
    context = schema.context()
    context.clean_all_errors()
    encoding = ly.DataFormat.JSON if is_json else ly.DataFormat.XML
    try:
        return context.parse_data(text, encoding, parsing, validation), []
    except ly.Error:
        return None, [error for error in context.errors() if error.level == ly.LogLevel.Error]


def _bad_value(item: Item, message: str) -> Problem:
    node, hint = item.node, None
    shown = repr(item.text[:80]) if item.text else "an empty value"
    meaning = next((_MEANINGS[kind] for kind in node.types if kind in _MEANINGS), None)
    if node.values:
        message = f"{shown} is not one of {', '.join(node.values)}"
        hint = did_you_mean(item.text, node.values)
    elif meaning:
        message = f"{shown} is not {meaning}"
        if ("/" in item.text) != ("prefix" in meaning):
            hint = "leave out the length" if "/" in item.text else "add its length, such as /48"
    elif not node.is_secret and f'"{item.text}"' not in message:
        message = f"{shown} is not allowed. {message}"
    return Problem(item.place, str(item.path), message.removesuffix("."), hint=hint)


def _violation(locator: Locator, top: Item, error: Any) -> tuple[Item, Problem | None]:
    """The item to take out, and the problem unless an earlier one caused it."""
    steps = [Step(m[1], m[2], m[4] or "") for m in _STEP.finditer(error.data_path or "")]
    item, _ = locator.nearest(NodePath(tuple(steps[1:])))
    message, hint, is_consequence = error.message.removesuffix("."), None, False
    if absent := _ABSENT.match(message):
        names = [n for n, c in item.node.children.items() if absent[2] in (n, c.choice)]
        is_consequence = not item.lost.isdisjoint(names)
        quantity = "at least one " if absent[1] == "Too few" else ""
        message = f"this needs {quantity}{' or '.join(map(repr, names))}"
    elif error.app_tag == "instance-required":
        kind = re.findall(r"([\w-]+)/[\w:-]+\" with the same value", message)[-1]
        holders = [each for each in _containers(top) if kind in each.node.children]
        is_consequence = any(kind in holder.lost for holder in holders)
        message = f"there is no {kind} {item.text!r}"
        known = (c.key or "" for holder in holders for c in holder.children if c.name == kind)
        hint = did_you_mean(item.text, known)
    problem = Problem(item.place, str(item.path), message, hint=hint)
    return item, None if is_consequence else problem


def _containers(item: Item) -> list[Item]:
    inner = (c for c in item.children if c.node.kind is Kind.CONTAINER)
    return [item, *(each for child in inner for each in _containers(child))]


def _is_maimed(item: Item) -> bool:
    return bool(item.lost) and item.node.kind is Kind.LIST


def _take_out(items: list[Item]) -> None:
    """Remove `items`. An entry goes with its key."""
    gone = {i.parent if i.parent and i.name == i.parent.node.key else i for i in items}
    for parent in {item.parent for item in gone if item.parent}:
        parent.lost.update(child.name for child in parent.children if child in gone)
        parent.children = [child for child in parent.children if child not in gone]
