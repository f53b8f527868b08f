"""Which part of a datastore an XPath can look at, found without evaluating it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from psid_agent.model import MODULE, outline
from psid_agent.model.outline import Chain, Step

_MAX_CHAINS = 64

_NAME = r"[A-Za-z_][\w.-]*"
_LITERAL = r"'[^']*'|\"[^\"]*\""
_STEP = re.compile(rf"\s*(//?)(?:({_NAME}):)?({_NAME}|\*|\.)")
_EQUALITY = re.compile(rf"\[\s*(?:{_NAME}:)?({_NAME})\s*=\s*({_LITERAL}|\d+)\s*\]")
_BRACKET = re.compile(r"[\[\]]")
_UNION = re.compile(r"\s*(\||$)")
# What may lead a predicate away from its own node: another axis, a reference, an absolute path.
_LOOKS_AROUND = re.compile(r"\.\.|::|(?:deref|current|id)\s*\(|(?<![\w\]])/|(?:and|or|div|mod)/")


class Branch(NamedTuple):
    """One location path of a union. It looks only at or below its `steps`."""

    module: str | None  # None: it may start in any
    steps: Sequence[
        tuple[str, Mapping[str, str]]
    ]  # each name, with the values that it asks of leaves
    is_plain: bool  # it has names only, and `steps` holds them all


_ANYWHERE = Branch(None, [], False)


class Scope(NamedTuple):
    chains: Sequence[Chain]  # in our module
    modules: frozenset[str] | None  # the others; None stands for all


def branches(xpaths: Sequence[str]) -> list[Branch]:
    try:
        return [branch for xpath in xpaths for branch in _parse(xpath)]
    except ValueError:
        return [_ANYWHERE]


def of(xpaths: Sequence[str]) -> Scope:
    found = branches(xpaths)
    if any(branch.module is None for branch in found):
        return Scope([(Step(outline.top()),)], None)
    chains = [_chain(branch) for branch in found if branch.module == MODULE]
    if len(chains) > _MAX_CHAINS:
        chains = [tuple(Step(step.node) for step in chain) for chain in chains]
    others = frozenset(branch.module for branch in found if branch.module) - {MODULE}
    return Scope(outline.outermost(filter(None, chains)), others)


def literal(text: str) -> str:
    """`text` as an XPath expression. XPath 1.0 has no way to escape a quote."""
    if "'" not in text:
        return f"'{text}'"
    if '"' not in text:
        return f'"{text}"'
    return "concat('{}')".format(text.replace("'", "',\"'\",'"))


def xpath_of(chain: Chain) -> str:
    return f"/{MODULE}:" + "/".join(
        node.name if key is None else f"{node.name}[{node.key}={literal(key)}]"
        for node, key in chain
    )


def _parse(xpath: str) -> Iterator[Branch]:
    """Raises ValueError for all but a union of absolute paths that only go down."""
    masked = re.sub(_LITERAL, lambda found: "_" * len(found[0]), xpath)
    at = 0
    while True:
        start, module, steps, is_open, is_plain = at, None, [], True, True
        while step := _STEP.match(masked, at):
            at = step.end()
            values: dict[str, str] = {}
            is_open = is_open and step[1] == "/" and step[3] not in "*."
            if step.start() == start and step[1] == "/":
                module = step[2]
            if is_open:
                steps.append((step[3], values))
            is_plain = is_plain and is_open and not masked.startswith("[", at)
            while masked.startswith("[", at):
                end = _end_of_predicate(masked, at)
                if is_open and (equality := _EQUALITY.fullmatch(xpath, at, end)):
                    text = equality[2]
                    values.setdefault(equality[1], text if text.isdecimal() else text[1:-1])
                else:
                    is_open = False
                at = end
        if at == start or not (union := _UNION.match(masked, at)):
            raise ValueError(xpath)
        yield Branch(module, steps, is_plain)
        if not union[1]:
            return
        at = union.end()


def _end_of_predicate(masked: str, start: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(masked, start):
        depth += 1 if bracket[0] == "[" else -1
        if not depth and not _LOOKS_AROUND.search(masked, start, bracket.end()):
            return bracket.end()
        if not depth:
            break
    raise ValueError(masked)


def _chain(branch: Branch) -> Chain:
    """As far down as `branch` asks for nothing but keys. Empty if it names no data of ours."""
    chain: Chain = ()
    children: Mapping[str, outline.SchemaNode] = {MODULE: outline.top()}
    for name, values in branch.steps or [(MODULE, {})]:
        if (node := children.get(name)) is None:
            return ()
        chain, children = (*chain, Step(node, values.get(node.key or ""))), node.children
        if values.keys() - {node.key}:
            break
    return chain
