"""YAML as a tree with line numbers. Every scalar is text, so `no` and `010` stay as written."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from psid_agent.validate.items import MAX_DEPTH
from psid_agent.validate.problems import Level, Place, Unreadable

MAX_ALIASED = 1_000_000  # values that aliases may add to a file

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Value(NamedTuple):
    place: Place  # of its key, if it has one
    content: "str | list[Value] | dict[str, Value]"
    size: int = 1
    height: int = 0


def parse(text: str, file: str) -> Value:
    try:
        return _Composer(yaml.parse(text, _LOADER), file).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "nesting depth" in str(error.problem):  # libyaml has a limit too
            raise _too_deep(Place(file, line)) from None
        lines, hint = text.split("\n"), None
        if "\t" in "".join(lines[line - 1 : line]):
            hint = "indent with spaces, not tabs"
        elif (spaced := text.find("\xa0")) >= 0:
            hint = f"replace the no-break space on line {text.count(chr(10), 0, spaced) + 1}"
        elif ":" not in lines[0] and lines[0][:1].isalnum():
            hint = "if line 1 is a title, put # before it"
        raise Unreadable(
            Place(file, line), f"bad YAML: {error.problem}", hint, Level.ERROR
        ) from None
    except yaml.YAMLError:
        message = "bad YAML: it has a control character"
        raise Unreadable(Place(file, 1), message, level=Level.ERROR) from None


def dump(data: object) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return str(yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True))


class _Composer:
    def __init__(self, events: Iterator[Any], file: str) -> None:
        self._events, self._file = events, file
        self._anchors: dict[str, Value] = {}
        self._aliased = 0

    def document(self) -> Value:
        starts = (each for each in self._events if isinstance(each, yaml.DocumentStartEvent))
        values = (self._value(next(self._events), 0) for _ in starts)
        filled = (each for each in values if each.content != "")
        first = next(filled, Value(Place(self._file, 1), ""))
        if second := next(filled, None):
            raise _bad(second.place, "this is a second document", "give each a file of its own")
        return first

    def _value(self, event: Any, depth: int) -> Value:
        place = Place(self._file, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), place, depth)
        if depth > MAX_DEPTH:
            raise _too_deep(place)
        if event.tag and not event.tag.startswith("tag:yaml.org,2002:"):
            raise _bad(place, f"the tag {event.tag} has no meaning here", "put the value in quotes")
        if isinstance(event, yaml.ScalarEvent):
            value = Value(place, event.value)
        else:
            inner = []
            while not isinstance(each := next(self._events), yaml.CollectionEndEvent):
                inner.append(self._value(each, depth + 1))
            value = Value(
                place,
                _members(inner) if isinstance(event, yaml.MappingStartEvent) else inner,
                1 + sum(each.size for each in inner),
                1 + max((each.height for each in inner), default=0),
            )
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _alias(self, name: str, place: Place, depth: int) -> Value:
        if (value := self._anchors.get(name)) is None:
            raise _bad(place, f"no complete value before this has the anchor &{name}")
        self._aliased += value.size
        if self._aliased > MAX_ALIASED:
            raise Unreadable(place, f"aliases add more than the limit of {MAX_ALIASED:,} values")
        if depth + value.height > MAX_DEPTH:
            raise _too_deep(place)
        return value


def _members(alternating: list[Value]) -> dict[str, Value]:
    members: dict[str, Value] = {}
    merged: dict[str, Value] = {}
    for key, value in zip(alternating[::2], alternating[1::2], strict=True):
        if not isinstance(key.content, str):
            raise _bad(key.place, "a key must be plain text")
        if key.content == "<<":
            for source in value.content if isinstance(value.content, list) else [value]:
                if not isinstance(source.content, dict):
                    raise _bad(key.place, "<< takes a mapping")
                merged = source.content | merged
        elif first := members.get(key.content):
            raise _bad(
                key.place, f"{key.content!r} is given twice, first on line {first.place.line}"
            )
        else:
            members[key.content] = Value(key.place, *value[1:])
    return merged | members


def _bad(place: Place, message: str, hint: str | None = None) -> Unreadable:
    return Unreadable(place, message, hint, Level.ERROR)


def _too_deep(place: Place) -> Unreadable:
    return Unreadable(place, f"values are nested deeper than the limit of {MAX_DEPTH}")
