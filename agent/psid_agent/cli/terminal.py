"""Tables for a terminal or a pipe. What an operator wrote is shown, never interpreted."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from psid_agent.errors import printable

Row = Sequence[str | int | None]

_UNBOUNDED = 10_000


def console() -> Console:
    """Through a pipe, no line is wrapped or cut."""
    plain = Console(highlight=False, markup=False, emoji=False)
    if not plain.is_terminal:
        plain.width = _UNBOUNDED
    return plain


def table(headings: Sequence[str], rows: Iterable[Row], title: str = "") -> Table:
    """Numbers are aligned right. Only the last column gives way when the terminal is narrow."""
    listed = list(rows)
    made = Table(
        title=Text(printable(title), "bold") if title else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for column, heading in enumerate(headings):
        is_number = any(isinstance(row[column], int) for row in listed)
        made.add_column(heading, justify="right" if is_number else "left", overflow="fold")
        made.columns[-1].no_wrap = is_number or column == 0
    for row in listed:
        made.add_row(*map(_cell, row))
    return made


def show(headings: Sequence[str], rows: Iterable[Row], title: str = "") -> None:
    out = console()
    with out.capture() as captured:
        out.print(table(headings, rows, title))
    for line in captured.get().splitlines():
        print(line.rstrip())
    print()


def _cell(value: str | int | None) -> Text:
    if isinstance(value, int):
        return Text(f"{value:,}")
    return Text(printable(value) if value else "-")
