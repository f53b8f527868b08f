"""From a file's bytes to its text. Every step keeps the lines where they are."""

import codecs
import re
import sys
from pathlib import Path

from psid_agent.validate.problems import Place, Unreadable

MAX_BYTES = 128 * 1024 * 1024
STDIN = "-"

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FENCE = re.compile(r"(\s*)```\w*(?=\n)")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?\sencoding\s*=\s*["']([^"']*)["']""")


def display_name(file: str) -> str:
    return "<stdin>" if file == STDIN else file


def read(file: str) -> str:
    start = Place(display_name(file), 1)
    try:
        if file == STDIN:
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with Path(file).open("rb") as stream:
                data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(start, f"cannot read this: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise Unreadable(start, f"this is larger than the limit of {MAX_BYTES >> 20} MiB")
    return decode(data, start.file)


def decode(data: bytes, file: str) -> str:
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise Unreadable(
            Place(file, line),
            f"the byte {data[error.start]:#04x} is not valid in {encoding}",
            'save the file as UTF-8, or declare its encoding: <?xml version="1.0" encoding="..."?>',
        ) from None
    except (LookupError, ValueError):
        raise Unreadable(Place(file, 1), f"the declared encoding {encoding!r} is unknown") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS editors end a file with Ctrl-Z
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (fence := _FENCE.match(text)) and text.rstrip().endswith("\n```"):  # copied from Markdown
        return fence[1] + text[fence.end() :].rstrip().removesuffix("```")
    return text


def _encoding(data: bytes) -> str:
    """A byte-order mark outranks a declaration, which editors leave as it was."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:  # the first character is ASCII, so its zero bytes tell
        width = 32 if data[:4].count(0) == 3 else 16
        return f"utf-{width}-{'le' if data[0] else 'be'}"
    declared = _DECLARED.match(data[:1000])
    name = declared[1].decode("ascii", "replace") if declared else "utf-8"
    return "utf-8" if re.match(r"(?i)utf-?(16|32)|ucs|unicode", name) else name
