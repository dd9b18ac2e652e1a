"""The classes of all our commands and groups. They give click our option syntax, examples and lazy loading."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

import click
from click.shell_completion import CompletionItem

from bcv.cli._words import CommandLine, quoted_if_harmless, read_command_line, suggestion

PROGRAM = "blockcachevfsd"


class Command(click.Command):
    """Declare options with one dash and their full name. `examples` are command lines less the program's name."""

    def __init__(self, *args: Any, examples: Sequence[str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.examples = examples
        self.context_settings = {"help_option_names": ["-help"], "max_content_width": 100, **self.context_settings}

    def options(self, ctx: click.Context) -> list[click.Option]:
        return [param for param in self.get_params(ctx) if isinstance(param, click.Option)]

    def arguments(self) -> list[click.Argument]:
        return [param for param in self.params if isinstance(param, click.Argument)]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # While a shell completes a word, the line is unfinished and no file is to be read.
        if ctx.resilient_parsing:
            return super().parse_args(ctx, args)
        try:
            line = read_command_line(args, self.options(ctx), nested=isinstance(self, click.Group))
            if not line.last("-help"):
                self.fit_arguments(line)
            return super().parse_args(ctx, line.for_click())
        except click.UsageError as error:
            error.ctx = error.ctx or ctx
            raise

    def fit_arguments(self, line: CommandLine) -> None:
        if (extra := len(line.arguments) - self.most_arguments(line)) > 0:
            count = "one argument" if extra == 1 else f"{extra} arguments"
            raise click.UsageError(f"{count} too many; quote a value that holds spaces")

    def most_arguments(self, line: CommandLine) -> int:
        return sum(len(line.arguments) if argument.nargs < 0 else argument.nargs for argument in self.arguments())

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples" if len(self.examples) > 1 else "Example"):
            formatter.write("".join(f"  {PROGRAM} {example}\n" for example in self.examples))

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        if not incomplete.startswith("--"):
            return super().shell_complete(ctx, incomplete)
        return [
            CompletionItem(f"-{item.value}", help=item.help) for item in super().shell_complete(ctx, incomplete[1:])
        ]


class Group(Command, click.Group):
    """`lazy_commands` maps names to `module:attribute`. A module is imported only when its command is needed."""

    def __init__(self, *args: Any, lazy_commands: Mapping[str, str] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._lazy_commands = lazy_commands or {}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._lazy_commands, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._lazy_commands:
            return super().get_command(ctx, cmd_name)
        command: click.Command = pkgutil.resolve_name(self._lazy_commands[cmd_name])
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            if not args:
                click.echo(ctx.get_help(), err=True)
                ctx.exit(click.UsageError.exit_code)
            if args[0] == "help":
                args = [*args[1:], "-help"]
        return super().parse_args(ctx, args)

    def fit_arguments(self, line: CommandLine) -> None:
        """They belong to the subcommand."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names = self.list_commands(ctx)
        if args[0] not in names and not ctx.resilient_parsing:
            raise click.UsageError(f"unknown command{quoted_if_harmless(args[0])}{suggestion(args[0], names)}", ctx)
        return super().resolve_command(ctx, args)
