"""Prints the manual page psid(1), made from the help of each command."""

import inspect
from collections.abc import Iterator

import click

from psid_agent import shipped
from psid_agent.cli import psid

_END = """.SH FILES
.TP
/etc/default/psid\\-agent
The options of the service psid\\-agent.
.TP
/var/lib/psid\\-agent
The startup configuration and the keys.
.TP
/usr/share/doc/psid\\-agent
The manual and the examples."""


def _text(words: str) -> str:
    """Text that roff takes as it stands."""
    escaped = words.replace("\\", "\\e").replace("-", "\\-").replace("'", "\\(aq")
    return "\n".join(f"\\&{line}" for line in escaped.splitlines())


def _describe(context: click.Context) -> Iterator[str]:
    for paragraph in inspect.cleandoc(context.command.help or "").split("\n\n"):
        if paragraph.startswith("\b"):
            yield from (".PP", ".nf", _text(paragraph[2:]), ".fi")
        else:
            yield from (".PP", _text(paragraph))
    for parameter in context.command.params:
        if record := parameter.get_help_record(context):
            yield from (".TP", ".B", _text(record[0]), _text(record[1] or " "))


def _commands(parent: click.Context) -> Iterator[str]:
    for name, command in sorted(getattr(parent.command, "commands", {}).items()):
        context = click.Context(command, parent, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield from (f".SS {context.command_path}", _text(usage.replace("|", " | ")))
        yield from _describe(context)
        yield from _commands(context)


top = click.Context(psid, info_name="psid")
print(f'.TH PSID 1 "" "psid\\-agent {shipped.project()["version"]}"', ".ad l", ".nh", sep="\n")
print(".SH NAME", "psid \\- Segment Routing Path Segments for Linux", sep="\n")
print(".SH SYNOPSIS", "psid COMMAND [OPTIONS]", sep="\n")
print(".SH DESCRIPTION", *_describe(top), ".SH COMMANDS", *_commands(top), _END, sep="\n")
