"""The table of commands, and what the process does around any one of them."""

import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import click
from click.shell_completion import get_completion_class, shell_complete

import bcv
from bcv.cli._command import PROGRAM, Command, Group
from bcv.cli._failures import Exit, Terminated, explain
from bcv.cli._output import complain

_COMPLETE_VARIABLE = "_BLOCKCACHEVFSD_COMPLETE"

# In the order of the help. A nested group is one more line here.
_COMMANDS = {
    "create": "bcv.cli._containers:create",
    "upload": "bcv.cli._databases:upload",
    "download": "bcv.cli._databases:download",
    "sql": "bcv.cli._sql:sql",
    "list": "bcv.cli._listings:list_databases",
    "copy": "bcv.cli._databases:copy",
    "delete": "bcv.cli._databases:delete",
    "history": "bcv.cli._databases:history",
    "restore": "bcv.cli._databases:restore",
    "stats": "bcv.cli._upkeep:stats",
    "verify": "bcv.cli._upkeep:verify",
    "cleanup": "bcv.cli._upkeep:cleanup",
    "files": "bcv.cli._listings:files",
    "manifest": "bcv.cli._listings:manifest",
    "destroy": "bcv.cli._containers:destroy",
    "daemon": "bcv.cli._daemon:daemon",
    "status": "bcv.cli._daemon:status",
    "blob": "bcv.cli._blob:blob",
    "spaces": "bcv.cli._spaces:spaces",
    "completion": "bcv.cli._main:completion",
}


@click.group(
    PROGRAM,
    cls=Group,
    lazy_commands=_COMMANDS,
    examples=[
        "create s3://bucket/prefix",
        "upload s3://bucket/prefix app.db",
        'sql s3://bucket/prefix app.db "SELECT count(*) FROM orders"',
    ],
)
@click.version_option(bcv.__version__, "-version", message=f"{PROGRAM} %(version)s")
def root() -> None:
    """Keep SQLite databases in S3, Google Cloud Storage, Azure or a folder, and use them where they are.

    A CONTAINER is a URL (s3://bucket/prefix, gs://, az://, https://), a folder's path, or a name together with
    -module. Options follow the command. They take one dash or two, and any unique prefix will do.
    """


@click.command(cls=Command, examples=["completion bash > ~/.local/share/bash-completion/completions/blockcachevfsd"])
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script that sets up Tab completion in a shell."""
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(root, {}, PROGRAM, _COMPLETE_VARIABLE).source())


def run(args: Sequence[str] | None) -> int:
    """In place of click's own `main`, which prints several lines for an error and exits with 1 for most."""
    _prepare_streams()
    try:
        with _unwinding_on_signals():
            code = _dispatch(list(sys.argv[1:] if args is None else args))
            sys.stdout.flush()
            return code
    except (Exception, KeyboardInterrupt, Terminated) as error:
        code, message = explain(error)
        _flush_or_discard_output()
        if code == Exit.INTERRUPTED and sys.stderr.isatty():
            # The terminal has echoed ^C, and is still on that line.
            sys.stderr.write("\n")
        if message:
            complain(message)
        return code


def _dispatch(args: list[str]) -> int:
    if instruction := os.environ.get(_COMPLETE_VARIABLE):
        return shell_complete(root, {}, PROGRAM, _COMPLETE_VARIABLE, instruction)
    try:
        with root.make_context(PROGRAM, args) as context:
            root.invoke(context)
    except click.exceptions.Exit as stop:
        return stop.exit_code
    return Exit.OK


def _prepare_streams() -> None:
    """A pipe gets UTF-8 whatever the locale is. A terminal gets what it can show."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115 (it stands in for a closed stream until exit)
    if isinstance(sys.stdout, io.TextIOWrapper):
        if sys.stdout.isatty():
            sys.stdout.reconfigure(errors="backslashreplace")
        else:
            sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")


def _flush_or_discard_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        # Otherwise Python would try again at exit, and print an error of its own.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Let SIGTERM and SIGHUP remove temporary files as Ctrl-C does. Under nohup, SIGHUP stays ignored."""

    def terminate(number: int, _frame: object) -> None:
        raise Terminated(number)

    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
