"""Tables for a terminal or a pipe. What an operator wrote is shown, never interpreted."""

import itertools
import os
import select
import termios
import time
import tty
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from psid_agent.errors import printable

Row = Sequence[str | int | None]
Draw = Callable[[Sequence[str], Iterable[Row], str], None]

_GAP = 2
_LONGEST_WORD = 43
_UNBOUNDED = 10_000
_MOST_FOLDED_ROWS = 1_000  # rich takes most of a millisecond for each


def console() -> Console:
    """Through a pipe, no line is wrapped or cut."""
    plain = Console(highlight=False, markup=False, emoji=False)
    if not plain.is_terminal:
        plain.width = _UNBOUNDED
    return plain


def table(
    headings: Sequence[str], rows: Iterable[Row], title: str = "", one_line: bool = False
) -> Table:
    """Numbers are aligned right and never cut. Long text folds, or with `one_line` is cut."""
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
        made.add_row(*(_cell(value, one_line) for value in row))
    return made


def show(headings: Sequence[str], rows: Iterable[Row], title: str = "", keys: int = 1) -> None:
    """What is too wide goes on in another table, which repeats the first `keys` columns."""
    listed = list(rows)
    if len(listed) > _MOST_FOLDED_ROWS:
        lines = _unfolded(headings, listed, title)
    else:
        lines = _folded(headings, listed, title, keys)
    print("\n".join(map(str.rstrip, lines)), end="\n\n", flush=True)


def _folded(headings: Sequence[str], rows: Sequence[Row], title: str, keys: int) -> list[str]:
    """Lines break between words. Only a word that is longer than any address is split."""
    out = console()
    columns = [list(map(_text, column)) for column in zip(headings, *rows, strict=True)]
    least = [
        min(max(map(cell_len, " ".join(texts).split()), default=1), _LONGEST_WORD)
        for texts in columns
    ]

    def fits(widths: Iterable[int]) -> bool:
        return sum(width + _GAP for width in widths) - _GAP <= out.width

    parts: list[list[int]] = [[]]
    for column in range(len(columns)):
        if len(parts[-1]) > keys and not fits(least[each] for each in (*parts[-1], column)):
            parts.append(list(range(keys)))
        parts[-1].append(column)
    lines: list[str] = []
    for part in parts:
        widths = {each: max(1, *map(cell_len, columns[each])) for each in part}
        while not fits(widths.values()):
            loosest = max(part, key=lambda each: widths[each] - least[each])
            if widths[loosest] <= least[loosest]:
                break
            widths[loosest] -= 1
        cells = ([row[each] for each in part] for row in rows)
        made = table([headings[each] for each in part], cells, "" if lines else title)
        for drawn, width in zip(made.columns, widths.values(), strict=True):
            drawn.max_width, drawn.no_wrap = width, False
        with out.capture() as captured:
            out.print(made)
        lines += [*[""] * bool(lines), *captured.get().splitlines()]
    return lines


def _unfolded(headings: Sequence[str], rows: Sequence[Row], title: str) -> list[str]:
    """What `_folded` gives through a pipe."""
    columns = []
    for column in zip(headings, *rows, strict=True):
        texts = list(map(_text, column))
        width = max(map(cell_len, texts))
        pad = str.rjust if any(isinstance(value, int) for value in column) else str.ljust
        columns.append([pad(text, width + len(text) - cell_len(text)) for text in texts])
    first, *rest = map("  ".join, zip(*columns, strict=True))
    rule = ("-" if console().options.ascii_only else "─") * len(first)
    return [*filter(None, [printable(title)]), first, rule, *rest]


@contextmanager
def live() -> Iterator[tuple[Draw, Callable[[], int | None]]]:
    """How to draw a table in place of the last, and how many rows fit. Ctrl-C ends the block."""
    out = console()
    with suppress(KeyboardInterrupt):
        if not out.is_terminal:
            yield show, lambda: None
            return
        with Live(console=out, auto_refresh=False) as screen:

            def draw(headings: Sequence[str], rows: Iterable[Row], title: str) -> None:
                screen.update(table(headings, rows, title, one_line=True), refresh=True)

            yield draw, lambda: max(out.height - 5, 1)


@contextmanager
def keys() -> Iterator[Callable[[float], None]]:
    """A way to sleep during which the key q does what Ctrl-C does."""
    if not (os.isatty(0) and os.isatty(1)):
        yield time.sleep
        return

    def wait(seconds: float) -> None:
        due = time.monotonic() + seconds
        while select.select([0], [], [], max(due - time.monotonic(), 0))[0]:
            if os.read(0, 1) in (b"q", b"Q", b""):
                raise KeyboardInterrupt

    modes = termios.tcgetattr(0)
    tty.setcbreak(0, termios.TCSANOW)
    try:
        yield wait
    finally:
        termios.tcsetattr(0, termios.TCSANOW, modes)


def ticks(
    interval: float, count: int | None, wait: Callable[[float], None] = time.sleep
) -> Iterator[None]:
    due = time.monotonic()
    for _ in itertools.islice(itertools.count(), count):
        due = max(due + interval, time.monotonic())
        wait(max(due - time.monotonic(), 0))
        yield


def duration(nanoseconds: int | str | None) -> str | None:
    if nanoseconds is None:
        return None
    micro = int(nanoseconds) / 1000
    return f"{micro:.1f} µs" if abs(micro) < 1000 else f"{micro / 1000:.2f} ms"


def _text(value: str | int | None) -> str:
    return f"{value:,}" if isinstance(value, int) else printable(value or "-")


def _cell(value: str | int | None, one_line: bool) -> Text:
    text = _text(value)
    return Text(text, no_wrap=True, overflow="ellipsis") if one_line else Text(text)
