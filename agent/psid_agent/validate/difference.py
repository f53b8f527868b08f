"""The difference between two configurations, for people to read. It never shows a secret."""

import json
from collections.abc import Iterator
from typing import Any

from psid_agent.model import ROOT, outline
from psid_agent.model.findings import Step
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.model.reader import Json


def lines(old: Json, new: Json) -> list[str]:
    """Each starts with + for added, - for removed, or ~ for changed."""
    return list(_members(outline.top(), "", old.get(ROOT, {}), new.get(ROOT, {})))


def _members(node: SchemaNode, path: str, old: Json, new: Json) -> Iterator[str]:
    for name, child in node.children.items():
        before, after = old.get(name), new.get(name)
        if before == after or name == node.key:
            continue
        if child.kind is Kind.CONTAINER:
            if child.is_presence and None in (before, after):
                yield f"{'+' if before is None else '-'} {path}{name}"
            yield from _members(child, f"{path}{name}/", before or {}, after or {})
        elif child.kind is Kind.LIST:
            yield from _entries(child, path, before or [], after or [])
        elif child.kind is Kind.LEAF_LIST:
            for sign, these, those in (("-", before, after), ("+", after, before)):
                for value in sorted(set(these or []) - set(those or []), key=str):
                    yield f"{sign} {path}{name} {_shown(child, value)}"
        elif before is None or after is None:
            sign, value = ("+", after) if before is None else ("-", before)
            yield f"{sign} {path}{name} {_shown(child, value)}"
        else:
            yield f"~ {path}{name} {_shown(child, before)} -> {_shown(child, after)}"


def _entries(node: SchemaNode, path: str, old: list[Json], new: list[Json]) -> Iterator[str]:
    assert node.key is not None
    before, after = ({entry[node.key]: entry for entry in entries} for entries in (old, new))
    for key in before | after:
        if before.get(key) == after.get(key):
            continue
        entry = f"{path}{Step(node.name, node.key, str(key))}"
        if key not in after:
            yield f"- {entry}"
        elif key in before:
            yield from _members(node, f"{entry}/", before[key], after[key])
        else:
            yield f"+ {entry}"
            yield from (f"+   {line[2:]}" for line in _members(node, "", {}, after[key]))


def _shown(node: SchemaNode, value: Any) -> str:
    if node.is_secret:
        return "(secret)"
    if "identityref" in node.types:
        value = value.rpartition(":")[2]
    text = json.dumps(value, ensure_ascii=False)
    return value if isinstance(value, str) and text[1:-1].split() == [value] else text
