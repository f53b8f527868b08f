"""Checks the files and directories of one command line."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from psid_agent.errors import PsidError
from psid_agent.model import limits
from psid_agent.model.config import Config
from psid_agent.model.rules import domain
from psid_agent.validate import checking, decoding
from psid_agent.validate.checking import Checked
from psid_agent.validate.document import Document
from psid_agent.validate.problems import Level, Place, Problem, Unreadable

_SUFFIXES = ".xml", ".json", ".yaml", ".yml"
_OUR_WORDS = re.compile(r'path-segment|candidate-path|\b(srv6|mpls|dataplane|stamp|psid)"?[>:]')


@dataclass(frozen=True)
class Report:
    files: list[str]
    problems: list[Problem]

    def count(self, *levels: Level) -> int:
        return sum(problem.level in levels for problem in self.problems)

    def exit_status(self, strict: bool) -> int:
        if self.count(Level.FATAL):
            return 2
        return 1 if self.count(Level.ERROR) or (strict and self.count(Level.WARNING)) else 0


def check_files(
    arguments: Sequence[str],
    base_file: str | None,
    as_domain: bool,
    max_psids: int,
    skip_unrelated: bool = False,
) -> Report:
    try:
        base = _base(base_file, max_psids) if base_file else None
    except Unreadable as error:
        return Report([], [error.problem])
    checked: list[Checked] = []
    problems: list[Problem] = []
    unique = {Path(name).resolve(): (name, named) for name, named in _expand(arguments, problems)}
    for name, named in unique.values():
        if result := _check(name, named and not skip_unrelated, base, max_psids):
            checked.append(result)
            problems += result.problems
        else:
            problems.append(_skipped(name, "this file, which has no path-segment configuration"))
    if not checked and not skip_unrelated:
        message = "there is no XML, JSON or YAML file with path-segment configuration here"
        problems.append(Problem(Place(arguments[0], 1), "/", message, Level.FATAL))
    if as_domain:
        found = _domain_problems({each.file: each for each in checked})
        problems += sorted(found, key=lambda problem: problem.place)
    return Report([each.file for each in checked], problems)


def configs_in(arguments: Sequence[str], max_psids: int = limits.DEFAULT_PSIDS) -> list[Config]:
    """For a command that only looks things up in them, so that a broken rule does not matter."""
    configs: list[Config] = []
    for name, named in _expand(arguments, []):
        if result := _check(name, named, None, max_psids):
            if result.config is None:
                result.require_valid()
            configs += filter(None, [result.config])
    if arguments and not configs:
        raise PsidError(f"{arguments[0]} has no path-segment configuration")
    return configs


def _expand(arguments: Sequence[str], notes: list[Problem]) -> Iterator[tuple[str, bool]]:
    """Each file, and whether it was named and not merely found in a directory."""
    for argument in arguments:
        if argument == decoding.STDIN or not Path(argument).is_dir():
            yield argument, True
            continue
        others = []
        for path in sorted(Path(argument).rglob("*")):
            inner = path.relative_to(argument)
            if path.is_dir() or any(part.startswith(".") for part in inner.parts):
                continue
            if path.suffix.lower() in _SUFFIXES:
                yield str(path), False
            else:
                others.append(str(inner))
        if others:
            more = f" and {len(others) - 10:,} more" if len(others) > 10 else ""
            what = f"what is not named as XML, JSON or YAML: {', '.join(others[:10])}{more}"
            notes.append(_skipped(argument, what))


def _skipped(file: str, what: str) -> Problem:
    return Problem(Place(file, 1), "/", f"skipped {what}", Level.NOTE)


def _base(file: str, max_psids: int) -> Document:
    document = checking.read(file)
    checked = checking.check(document, max_psids=max_psids)
    if checked.config is None:
        first = next(problem for problem in checked.problems if problem.level is Level.ERROR)
        raise Unreadable(first.place, f"the base is not valid: {first.path}: {first.text}")
    return document


def _check(file: str, must_be_ours: bool, base: Document | None, max_psids: int) -> Checked | None:
    name, text = decoding.display_name(file), None
    try:
        text = decoding.read(file)
        document = checking.parse(text, name)
        is_unrelated = not document.items and all(p.level is Level.NOTE for p in document.problems)
        if is_unrelated and not must_be_ours:
            return None
        return checking.check(document, base, max_psids)
    except Unreadable as error:
        if not must_be_ours and text and not _OUR_WORDS.search(text):
            return None  # another tool's, in a dialect of its own
        return Checked(name, [error.problem])


def _domain_problems(checked: dict[str, Checked]) -> Iterator[Problem]:
    configs = {file: each.config for file, each in checked.items() if each.config}
    for mismatch in domain.check(configs):
        if mismatch.other:
            related = checked[mismatch.other.node].place(mismatch.other.path)
            yield checked[mismatch.node].problem(mismatch.finding, related)
        elif len(configs) == len(checked):  # or the missing node may be one with a broken file
            yield checked[mismatch.node].problem(mismatch.finding)
