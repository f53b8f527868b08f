"""A report as text, JSON, or GitHub's workflow commands."""

import json
from collections.abc import Iterator

from psid_agent.errors import printable
from psid_agent.validate.problems import Level, Problem
from psid_agent.validate.report import Report

_GITHUB_LEVELS = {Level.FATAL: "error", Level.NOTE: "notice"}


def as_text(report: Report, strict: bool) -> Iterator[str]:
    yield from (printable(str(problem)) for problem in report.problems)
    yield _summary(report, strict)


def as_json(report: Report, strict: bool) -> Iterator[str]:
    findings = [
        {
            **problem.place._asdict(),
            "path": problem.path,
            "severity": problem.level,
            "message": problem.message,
            "hint": problem.hint,
            "related": problem.related and problem.related._asdict(),
        }
        for problem in report.problems
    ]
    valid = report.exit_status(strict) == 0
    yield json.dumps({"valid": valid, "files": report.files, "findings": findings}, indent=2)


def as_github(report: Report, strict: bool) -> Iterator[str]:
    yield from map(_annotation, report.problems)
    yield _summary(report, strict)


FORMATS = {"text": as_text, "json": as_json, "github": as_github}


def _annotation(problem: Problem) -> str:
    def escaped(text: str) -> str:
        return printable(text).replace("%", "%25")

    file = escaped(problem.place.file).replace(":", "%3A").replace(",", "%2C")
    level = _GITHUB_LEVELS.get(problem.level, problem.level)
    message = escaped(f"{problem.path}: {problem.text}")
    return f"::{level} file={file},line={problem.place.line}::{message}"


def _summary(report: Report, strict: bool) -> str:
    def some(count: int, noun: str) -> str:
        return f"{count} {noun}{'' if count == 1 else 's'}"

    verdict = ("valid", "not valid", "could not be checked")[report.exit_status(strict)]
    errors, warnings = report.count(Level.FATAL, Level.ERROR), report.count(Level.WARNING)
    counts = [some(n, noun) for n, noun in ((errors, "error"), (warnings, "warning")) if n]
    return ", ".join([f"{some(len(report.files), 'file')}: {verdict}", *counts])
