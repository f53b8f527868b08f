"""Tables through a pipe."""

from rich.console import Console

from psid_agent.client import terminal
from psid_agent.client.views import VIEWS


def test_a_long_table_looks_like_a_short_one(capsys):
    rows = [("東京", 1_234_567, None), ("[bold]\x1b[2J", None, "a b"), (" ", 0, "")]
    printed = []
    for copies in (1, 400):
        terminal.show(("Name", "Packets", "Note"), rows * copies, "Title")
        printed.append(capsys.readouterr().out.splitlines())
    short, long = printed
    assert long == [*short[:3], *short[3:6] * 400, ""]


def test_a_wide_table_goes_on_below_and_splits_no_word(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "console", lambda: Console(width=80))
    headings = VIEWS["stamp"].headings
    row = "gold-to-pe2", "north/core", "down, delay", 1_234_567, 41, *["129.6 µs"] * 4, "synced"
    terminal.show(headings, [row], keys=2)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    assert {*" ".join(headings).split(), "1,234,567", "north/core", "synced"} <= set(output.split())
