"""What the validator has to say about a file."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from psid_agent.errors import PsidError


class Level(StrEnum):
    FATAL = "fatal"  # the file could not be checked
    ERROR = "error"
    WARNING = "warning"
    NOTE = "note"


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


@dataclass(frozen=True)
class Problem:
    place: Place
    path: str
    message: str
    level: Level = Level.ERROR
    hint: str | None = None
    related: Place | None = None

    @property
    def text(self) -> str:
        hint = f"; {self.hint}" if self.hint else ""
        return self.message + hint + (f" (see {self.related})" if self.related else "")

    def __str__(self) -> str:
        level = f"{self.level}: " if self.level in (Level.WARNING, Level.NOTE) else ""
        return f"{self.place}: {self.path}: {level}{self.text}"


class Unreadable(PsidError):
    """A problem that ends the reading of a file."""

    def __init__(
        self, place: Place, message: str, hint: str | None = None, level: Level = Level.FATAL
    ) -> None:
        self.problem = Problem(place, "/", message, level, hint)
        super().__init__(str(self.problem))


def closest(word: str, candidates: Iterable[str]) -> str | None:
    by_spelling = {candidate.lower(): candidate for candidate in candidates}
    near = difflib.get_close_matches(word[:100].lower().replace("_", "-"), by_spelling, n=1)
    return by_spelling[near[0]] if near else None


def did_you_mean(word: str, candidates: Iterable[str]) -> str | None:
    near = closest(word, candidates)
    return near and f"did you mean {near!r}?"
