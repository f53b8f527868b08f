"""Resolves a client's path, wildcards and all, against the schema."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from psid_agent.gnmi.errors import invalid, unimplemented
from psid_agent.model import MODULE, ROOT, outline
from psid_agent.model.outline import Chain, Kind, SchemaNode, Step

MAX_ELEMENTS = 32

_ORIGINS = ("", MODULE, "rfc7951", "openconfig")  # the last is what an empty one stands for
_NAME = re.compile(r"\*|\.\.\.|(?:[A-Za-z_][\w.-]*:)?[A-Za-z_][\w.-]*")


@dataclass(frozen=True)
class Query:
    """What a path selects, and how the client spelt it, so that replies can do the same."""

    chains: Sequence[Chain]
    origin: str
    target: str
    top_name: str
    text: str


def resolve(prefix: Any, path: Any) -> Query:
    # OpenConfig's Go client fills in both, for the sake of older servers.
    if any(each.element and not each.elem for each in (prefix, path)):
        raise invalid("a path is given in `elem`; `element` is deprecated")
    elements = [*prefix.elem, *path.elem]
    if len(elements) > MAX_ELEMENTS:
        raise invalid(f"a path has at most {MAX_ELEMENTS} elements")
    for element in elements:
        if not _NAME.fullmatch(element.name):
            raise invalid(f"{element.name!r} is not the name of a node")
    origin = path.origin or prefix.origin
    if origin not in _ORIGINS:
        raise unimplemented(f"there is no origin {origin!r}; use {MODULE!r} or none")

    text = "/" + "/".join(
        e.name + "".join(f"[{k}={v}]" for k, v in e.key.items()) for e in elements
    )
    names = [element.name.removeprefix(f"{MODULE}:") for element in elements]
    patterns = list(zip(names, (dict(element.key) for element in elements), strict=True))
    chains = outline.outermost(_match(outline.top(), patterns or [("*", {})]))
    if not chains:
        raise unimplemented(f"the module {MODULE} has no node {text}")
    qualified = elements[0].name == ROOT if elements else origin == "rfc7951"
    return Query(chains, origin, prefix.target, ROOT if qualified else MODULE, text)


def _match(node: SchemaNode, patterns: list[tuple[str, dict[str, str]]]) -> Iterator[Chain]:
    """The chains that start at `node` and fit `patterns`."""
    (name, keys), rest = patterns[0], patterns[1:]
    if name == "...":  # any number of levels, none included
        if rest and rest[0][0] == "...":
            yield from _match(node, rest)
            return
        yield from _match(node, rest or [("*", {})])
        step, rest = Step(node), patterns
    elif name == node.name or (name == "*" and set(keys) <= {node.key}):
        step = Step(node, _key(node, keys))
    else:
        return
    if not rest or rest == [("...", {})]:
        yield (step,)
    else:
        for child in node.children.values():
            yield from ((step, *chain) for chain in _match(child, rest))


def _key(node: SchemaNode, keys: dict[str, str]) -> Any:
    """A list's key in the one spelling that the data has."""
    if not keys:
        return None
    if node.kind is not Kind.LIST or set(keys) != {node.key}:
        expected = f"the key {node.key!r}" if node.key else "no key"
        raise invalid(f"{node.name} has {expected}, and the path gives {', '.join(keys)}")
    ((name, text),) = keys.items()
    if text == "*":
        return None
    leaf = node.children[name]
    try:
        text = leaf.canonical(text)
    except ValueError:
        raise invalid(f"{text!r} is not a valid {name} of {node.name}") from None
    return int(text) if "uint32" in leaf.types and ":" not in text else text
