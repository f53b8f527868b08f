"""A survey as text, JSON, or GitHub's workflow commands."""

import json
from collections.abc import Iterator

from psid_agent.errors import printable
from psid_agent.validate.problems import Level, Problem
from psid_agent.validate.survey import Survey

_GITHUB_LEVELS = {Level.FATAL: "error", Level.NOTE: "notice"}


def as_text(survey: Survey, strict: bool) -> Iterator[str]:
    yield from (printable(str(problem)) for problem in survey.problems)
    yield _summary(survey, strict)


def as_json(survey: Survey, strict: bool) -> Iterator[str]:
    findings = [
        {
            **problem.place._asdict(),
            "path": problem.path,
            "severity": problem.level,
            "message": problem.message,
            "hint": problem.hint,
            "related": problem.related and problem.related._asdict(),
        }
        for problem in survey.problems
    ]
    valid = survey.exit_status(strict) == 0
    yield json.dumps({"valid": valid, "files": survey.files, "findings": findings}, indent=2)


def as_github(survey: Survey, strict: bool) -> Iterator[str]:
    yield from map(_annotation, survey.problems)
    yield _summary(survey, strict)


FORMATS = {"text": as_text, "json": as_json, "github": as_github}


def _annotation(problem: Problem) -> str:
    def escaped(text: str) -> str:
        return printable(text).replace("%", "%25")

    file = escaped(problem.place.file).replace(":", "%3A").replace(",", "%2C")
    level = _GITHUB_LEVELS.get(problem.level, problem.level)
    message = escaped(f"{problem.path}: {problem.text}")
    return f"::{level} file={file},line={problem.place.line}::{message}"


def _summary(survey: Survey, strict: bool) -> str:
    def some(count: int, noun: str) -> str:
        return f"{count} {noun}{'' if count == 1 else 's'}"

    verdict = ("valid", "not valid", "could not be checked")[survey.exit_status(strict)]
    errors, warnings = survey.count(Level.FATAL, Level.ERROR), survey.count(Level.WARNING)
    counts = [some(n, noun) for n, noun in ((errors, "error"), (warnings, "warning")) if n]
    return ", ".join([f"{some(len(survey.files), 'file')}: {verdict}", *counts])
