"""Our module's part of a file, taken out of whatever it came in."""

from collections.abc import Callable
from dataclasses import dataclass, field

from psid_agent.model import MODULE
from psid_agent.validate.items import Item
from psid_agent.validate.problems import Level, Place, Problem, Unreadable, closest


@dataclass
class Document:
    start: Place
    # Text that libyang can take as it is, unless it has an error. Most files never need `items`.
    plain: str | None = None
    is_json: bool = False
    is_yaml: bool = False
    items: Callable[[], Item] | None = None  # None: the file has nothing of this module
    may_hold_state: bool = False
    is_enveloped: bool = False
    default_operation: str = "merge"
    problems: list[Problem] = field(default_factory=list)

    def pass_over(self, name: str, place: Place, is_ours: bool) -> None:
        """Account for a top-level node that is not our container."""
        if is_ours or (closest(name, [MODULE]) and name.startswith("path")):
            hint = f"did you mean {MODULE!r}?"
            self.problems.append(Problem(place, "/", f"unknown node {name!r}", hint=hint))
        else:
            message = f"passed over {name!r}, which is another module's"
            self.problems.append(Problem(place, "/", message, Level.NOTE))


def ambiguous(first: Place, second: Place) -> Unreadable:
    return Unreadable(
        second,
        f"this is a second {MODULE} container, after the one on line {first.line}",
        "put each node's configuration, and each edit, in a file of its own",
    )
