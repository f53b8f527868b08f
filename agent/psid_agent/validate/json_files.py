"""RFC 7951 JSON: bare, or in a `config` or `data` member."""

import json
import re
from collections.abc import Iterator
from typing import Any

from psid_agent.model import MODULE, NAMESPACE, ROOT, outline
from psid_agent.validate.document import Document, ambiguous
from psid_agent.validate.items import MAX_DEPTH, OPERATION, Item
from psid_agent.validate.problems import Level, Place, Unreadable

_STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"'
_COMMENT = re.compile(rf"{_STRING}|(//[^\n]*|/\*.*?\*/)", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|(,)(?=\s*[}}\]])")
_MEMBER_OR_OBJECT = re.compile(rf"{_STRING}(\s*:)?|(\{{)")
_PADDED_VALUE = re.compile(r':\s*"\s|\s"(?=\s*[,}\]])')
_ONLY_OURS = re.compile(rf'\s*\{{\s*"{ROOT}"\s*:')


class _Members(list[tuple[str, Any]]):
    """An object, with its duplicate members."""


def read(text: str, file: str) -> Document:
    text = text.rstrip().removesuffix("]]>]]>")
    if "/*" in text or re.search(r"(?<![:\w])//", text):
        text = _COMMENT.sub(lambda m: "\n" * m[0].count("\n") if m[1] else m[0], text)
    if re.search(r",\s*[}\]]", text):
        text = _TRAILING_COMMA.sub(lambda m: "" if m[1] else m[0], text)
    top = _parse(text, file)
    # JSON is never an edit-config's payload, and is what `psid show --json` saves.
    document = Document(Place(file, 1), is_json=True, may_hold_state=True)

    def tree() -> Item:
        return _item("", None, top, document.start, _lines(text), 0)

    if len(top) == 1 and _ONLY_OURS.match(text):
        document.items = lambda: next(
            iter(tree().children), Item(MODULE, NAMESPACE, document.start)
        )
        if '"@' not in text and not _PADDED_VALUE.search(text):
            document.plain = text
        return document
    if top and all(name.removeprefix(f"{MODULE}:") in outline.top().children for name, _ in top):
        document.items = lambda: _item(MODULE, NAMESPACE, top, document.start, _lines(text), 0)
        return document
    ours = list(_unwrap(tree(), document))
    if len(ours) > 1:
        raise ambiguous(ours[0].place, ours[1].place)
    if ours:
        document.start, document.items = ours[0].place, lambda: ours[0]
    return document


def _parse(text: str, file: str) -> _Members:
    try:
        top = json.loads(text, object_pairs_hook=_Members, parse_float=_number)
    except json.JSONDecodeError as error:
        raise Unreadable(
            Place(file, error.lineno), f"bad JSON: {error.msg}", None, Level.ERROR
        ) from None
    except RecursionError:
        raise _too_deep(Place(file, 1)) from None
    except ValueError:
        raise Unreadable(
            Place(file, 1), "bad JSON: a number is too long", None, Level.ERROR
        ) from None
    if not isinstance(top, _Members):
        raise Unreadable(Place(file, 1), "expected a JSON object", None, Level.ERROR)
    return top


def _number(text: str) -> float:
    """7.0 and 7e0 are 7."""
    return int(number) if (number := float(text)).is_integer() else number


def _unwrap(envelope: Item, document: Document) -> Iterator[Item]:
    for item in envelope.children:
        if item.name == MODULE:
            yield item
        elif item.name in ("config", "data") and item.json_type is dict:
            document.is_enveloped = True
            yield from _unwrap(item, document)
        else:
            document.pass_over(item.name, item.place, item.namespace == NAMESPACE)


def _lines(text: str) -> Iterator[int]:
    """The line of each object and of each member's name, in the order that they stand."""
    line, counted = 1, 0
    for token in _MEMBER_OR_OBJECT.finditer(text):
        if token[1] or token[2]:
            line += text.count("\n", counted, token.start())
            counted = token.start()
            yield line


def _item(
    name: str, namespace: str | None, value: Any, place: Place, lines: Iterator[int], depth: int
) -> Item:
    if depth > MAX_DEPTH:
        raise _too_deep(place)
    if isinstance(value, _Members):
        item = Item(name, namespace, Place(place.file, next(lines)), json_type=dict)
        _add_members(item, value, lines, depth + 1)
        return item
    if isinstance(value, list):  # inside another array, where YANG has none
        for each in value:
            _item(name, namespace, each, place, lines, depth + 1)
        return Item(name, namespace, place, json_type=list)
    text = value.strip() if isinstance(value, str) else json.dumps(value)
    prefix_namespace = NAMESPACE if text.startswith(f"{MODULE}:") else None
    return Item(
        name, namespace, place, text, prefix_namespace=prefix_namespace, json_type=type(value)
    )


def _add_members(parent: Item, members: _Members, lines: Iterator[int], depth: int) -> None:
    annotations: dict[str, Item] = {}
    for member, value in members:
        place = Place(parent.place.file, next(lines))
        module, _, name = member.rpartition(":")
        namespace = NAMESPACE if module == MODULE else module or parent.namespace
        in_array = isinstance(value, list) and not isinstance(value, _Members)
        for each in value if in_array else [value]:
            child = _item(name, namespace, each, place, lines, depth)
            child.in_array = in_array
            if member.startswith("@"):
                annotations[member[1:]] = child
            else:
                parent.children.append(child)
    for name, annotation in annotations.items():
        annotated = parent.child(name) if name else parent
        if annotated and (operation := annotation.child("operation")):
            annotated.attributes = {OPERATION: operation.text}


def _too_deep(place: Place) -> Unreadable:
    return Unreadable(place, f"values are nested deeper than the limit of {MAX_DEPTH}")
