"""Tables through a pipe."""

from psid_agent.client import terminal


def test_a_long_table_looks_like_a_short_one(capsys):
    rows = [("東京", 1_234_567, None), ("[bold]\x1b[2J", None, "a b"), (" ", 0, "")]
    printed = []
    for copies in (1, 400):
        terminal.show(("Name", "Packets", "Note"), rows * copies, "Title")
        printed.append(capsys.readouterr().out.splitlines())
    short, long = printed
    assert long == [*short[:3], *short[3:6] * 400, ""]
