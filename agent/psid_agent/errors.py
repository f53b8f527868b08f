"""Expected failures, and how text from outside is shown in them."""


class PsidError(Exception):
    """A failure whose message names the cause. Commands print it without a traceback."""


def printable(text: str) -> str:
    """Escape what a terminal or a log reader would act on instead of showing."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def error_text(message: object) -> str:
    """As a command prints it when it fails."""
    return "psid: " + "\n".join(map(printable, str(message).split("\n")))
