"""The manual's pages, and their commands as a reader would run them."""

import re
import subprocess

from psid_agent import shipped

CHECKOUT = shipped.YANG.parent
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]

_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_VARIES = re.compile(r"[\d.]+ (?:[nµm]?s|min)\b|─+|\d+,\d{3}[\d,]*")  # times, rules, large counts
_MARK = "--- next command ---"


def prose(page):
    return _BLOCK.sub("", page.read_text())


def section(page, heading):
    return re.search(rf"^## {heading}\n(.*?)(?=^## |\Z)", page.read_text(), re.M | re.S)[1]


def commands(text):
    """Each `sh` block with None, and each command of a `console` block with its printed output."""
    for indent, language, block in _BLOCK.findall(text):
        block = re.sub(rf"(?m)^{indent}", "", block)
        if language == "sh":
            yield block, None
        elif language == "console":
            yield from re.findall(r"(?m)^\$ (.*\n)((?:(?!\$ ).*\n)*)", block)


def fits(printed, output):
    """Whether `output` is what a page prints, in which `...` stands for any text."""
    printed, output = (" ".join(_VARIES.sub("#", each).split()) for each in (printed, output))
    parts = (re.escape(part.strip()) for part in printed.split("..."))
    return re.fullmatch(".*".join(parts), output) is not None


def follow(text, *, shell=("bash",), **options):
    """Run the commands in one shell. Each `sh` block must succeed, and each output be as printed."""
    steps = list(commands(text))
    script = "".join(
        f"set {'-e' if printed is None else '+e'}\n{command}echo '{_MARK}'\n"
        for command, printed in steps
    )
    done = subprocess.run(
        [*shell, "-c", f"exec 2>&1\n{script}"], stdout=subprocess.PIPE, text=True, **options
    )
    assert done.returncode == 0, done.stdout
    for (command, printed), output in zip(steps, done.stdout.split(_MARK)[:-1], strict=True):
        assert printed is None or fits(printed, output), f"$ {command}{output}"
    return len(steps)
