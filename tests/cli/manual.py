"""Writes the second half of docs/command.md from the command itself. `make docs` runs it."""

from pathlib import Path

import click

from bcv.cli._failures import MEANINGS
from bcv.cli._main import root

PAGE = Path(__file__).parents[2] / "docs/command.md"
MARKER = "<!-- `make docs` writes everything below this line. -->\n"


def contexts(command=root, parent=None):
    """A context for each command, those of nested groups included."""
    context = click.Context(command, parent, command.name, terminal_width=100, **command.context_settings)
    yield context
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from contexts(command.get_command(context, name), context)


def render():
    lines = ["", "## Exit codes", "", "| Code | Meaning |", "|---|---|"]
    lines += [f"| {code.value} | {meaning} |" for code, meaning in MEANINGS.items()]
    lines += ["", "## Commands"]
    for context in contexts():
        if context.parent:
            lines += ["", f"### {context.command_path.partition(' ')[2]}"]
        lines += ["", "```", context.get_help(), "```"]
    return PAGE.read_text().partition(MARKER)[0] + MARKER + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
