"""Checks one node's configuration: its form, the YANG module, and the model's rules."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

from psid_agent.errors import PsidError
from psid_agent.model import MODULE, ROOT, limits, reader, rules
from psid_agent.model.config import Config
from psid_agent.model.findings import Finding, NodePath
from psid_agent.model.reader import Json
from psid_agent.validate import (
    constraints,
    decoding,
    edits,
    json_files,
    libyang,
    structure,
    xml_files,
)
from psid_agent.validate.document import Document
from psid_agent.validate.items import Item, Locator, empty_top, to_xml
from psid_agent.validate.problems import Level, Place, Problem, Unreadable

# A heading, or a client's prompt, before XML or JSON. A line such as `srv6:` is YAML instead.
_TITLE = re.compile(r'(?:(?![ \t]*[a-z0-9:-]+:\s).*\n){1,10}?(?=[ \t]*(?:<[\w?!]|\{\s*"))')


@dataclass
class Checked:
    file: str
    problems: list[Problem]
    config: Config | None = None  # None unless it is valid YANG
    members: Callable[[bool], Json] | None = field(default=None, repr=False)
    items: Callable[[], Item] | None = field(default=None, repr=False)

    @property
    def is_valid(self) -> bool:
        return not any(problem.level in (Level.FATAL, Level.ERROR) for problem in self.problems)

    def require_valid(self) -> "Checked":
        if not self.is_valid:
            raise PsidError(
                "\n".join(["the configuration is not valid:", *map(str, self.problems)])
            )
        return self

    def xml(self) -> str:
        assert self.items is not None
        return to_xml(self.items())

    def json(self, defaults: bool = False) -> Json:
        """With `defaults`, every leaf that has one; without, none that equals its default."""
        assert self.members is not None
        return {ROOT: members} if (members := self.members(defaults)) else {}

    def place(self, path: NodePath) -> Place:
        return self._locator.nearest(path)[0].place

    def problem(self, finding: Finding, related: Place | None = None) -> Problem:
        level, path = Level(finding.severity.value), finding.path
        return Problem(self.place(path), str(path), finding.message, level, related=related)

    def is_consequence(self, finding: Finding) -> bool:
        """Whether a finding is about a node that was taken out for an error of its own."""
        item, absent = self._locator.nearest(finding.path)
        return absent in item.lost

    @cached_property
    def _locator(self) -> Locator:
        assert self.items is not None
        return Locator(self.items())


def read(file: str) -> Document:
    return parse(decoding.read(file), decoding.display_name(file))


def parse(text: str, file: str) -> Document:
    first = text.lstrip()[:1]
    if not first:
        raise Unreadable(Place(file, 1), "this is empty", level=Level.ERROR)
    if first == "<" or re.match(r"\s*#\d+\n\s*<", text):
        return xml_files.read(text, file)
    if first in "{[/":
        return json_files.read(text, file)
    if title := _TITLE.match(text):
        document = parse("\n" * title[0].count("\n") + text[title.end() :], file)
        message = f"passed over {title[0].strip()[:60]!r}, which stands before the document"
        document.problems.insert(0, Problem(Place(file, 1), "/", message, Level.NOTE))
        return document
    from psid_agent.validate import yaml_files

    return yaml_files.read(text, file)


def check(
    document: Document, base: Document | None = None, max_psids: int = limits.DEFAULT_PSIDS
) -> Checked:
    """Check `document` as a whole configuration, or as an edit of `base`."""
    checked = Checked(document.start.file, list(document.problems))
    if document.items is None:
        if checked.is_valid:
            level = Level.WARNING if document.is_enveloped else Level.ERROR
            message = f"there is no {MODULE} configuration here"
            checked.problems.append(Problem(document.start, "/", message, level))
        if not checked.is_valid:
            return checked
    if base is None and document.plain and not structure.has_host_bits(document.plain):
        checked.members = libyang.accept(document.plain, document.is_json)
        checked.items = lambda: structure.fit(document)[0]
    if checked.members is None:
        top = _outcome(document, base, checked.problems)
        checked.problems += constraints.check(top)
        checked.members = partial(constraints.members, top)
        checked.items = lambda: top

    config = reader.read(checked.json(defaults=True))
    checked.config = config if checked.is_valid else None
    findings = rules.check(config, max_psids=max_psids)
    checked.problems += [checked.problem(f) for f in findings if not checked.is_consequence(f)]
    checked.problems.sort(key=lambda problem: problem.place)
    return checked


def fitted(document: Document) -> tuple[Item, list[Problem]]:
    return structure.fit(document) if document.items else (empty_top(document.start), [])


def _outcome(document: Document, base: Document | None, problems: list[Problem]) -> Item:
    edit, found = fitted(document)
    problems += found
    dependency = edits.first_dependency(edit, document.default_operation)
    if base is None and dependency:
        raise Unreadable(
            dependency.place,
            "this is an edit, and its outcome depends on what the node holds",
            "give that with --base FILE",
        )
    if base is None and not edit.operation:
        return edit
    start = fitted(base)[0] if base else empty_top(edit.place)
    top, found = edits.apply(start, edit, document.default_operation)
    problems += found
    return top
