"""Prints a result for its reader: tables and bars on a terminal, plain lines in a pipe, or JSON.

All that reaches a terminal goes through `printable`, and rich is given `Text`, never a string to read as markup.
"""

import dataclasses
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any

from bcv.cli._command import PROGRAM
from bcv.cli._failures import Failure

if TYPE_CHECKING:
    from rich.console import Console

# Control characters, those that reorder or break a line, and bytes that were not text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Size(int):
    """A number of bytes. A terminal shows it as `1.5 MiB`."""


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def complain(message: str) -> None:
    with suppress(OSError):
        sys.stderr.write(f"{PROGRAM}: {printable(message)}\n")
        sys.stderr.flush()


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1023.95:
            return f"{size:.1f}".removesuffix(".0") + f" {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def format_time(time: datetime) -> str:
    """With milliseconds, so that `-at` with this text finds this very version."""
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class Output:
    def __init__(self, *, as_json: bool = False, bars: bool = True) -> None:
        self.as_json = as_json
        self.on_terminal = sys.stdout.isatty()
        self._bars = bars and sys.stderr.isatty()

    @property
    def is_interactive(self) -> bool:
        return self.on_terminal and sys.stdin.isatty()

    def done(self, data: object, sentence: str, *, plain: Iterable[str] = ()) -> None:
        """The outcome of an action. A pipe gets only `plain`, by default nothing."""
        if self.as_json:
            self.json(data)
        else:
            self.lines([sentence] if self.on_terminal else plain)

    def listing(
        self,
        data: object,
        headings: Sequence[str],
        rows: Sequence[Sequence[object]],
        *,
        plain: Iterable[str],
        empty: str,
    ) -> None:
        if rows and self.on_terminal and not self.as_json:
            self.table(headings, rows)
        else:
            self.done(data, empty, plain=plain)

    def json(self, data: object) -> None:
        print(json.dumps(data, indent=2 if self.on_terminal else None, default=_to_json))

    def lines(self, lines: Iterable[str]) -> None:
        sys.stdout.writelines(f"{printable(line) if self.on_terminal else line}\n" for line in lines)

    def table(self, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Columns of numbers are set to the right. With headings that are all empty, there is no header."""
        from rich import box
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(headings))
        for column, heading in enumerate(headings):
            numeric = all(isinstance(row[column], int | float | None) for row in rows)
            table.add_column(Text(printable(heading)), justify="right" if numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(_cell(value))) for value in row))
        console = _console(stderr=False)
        # Captured, because rich would answer a failed write by exiting with a code of its own.
        with console.capture() as captured:
            console.print(table)
        sys.stdout.write(captured.get())

    def confirm(self, question: str) -> None:
        """Return if the user agrees, or if this is a script, which nobody could answer for."""
        if self.is_interactive:
            print(f"{printable(question)} [y/N] ", end="", flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise Failure("nothing was changed; answer y, or give -yes, to go ahead")

    @contextmanager
    def progress(self, label: str) -> Iterator[Callable[[int, int], None] | None]:
        """Yield the `progress` argument for a call of the library."""
        if not self._bars:
            yield None
            return
        from rich import progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.DownloadColumn(binary_units=True),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
            console=_console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(printable(label if len(label) <= 30 else f"{label[:27]}..."), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total or None)


def named_values(data: Mapping[str, object], prefix: str = "") -> Iterator[str]:
    """Lines of `name value`, with the names and values of the JSON."""
    for name, value in data.items():
        if isinstance(value, Mapping):
            yield from named_values(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name} {value if isinstance(value, str) else json.dumps(value)}"


def _console(*, stderr: bool) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _cell(value: object) -> str:
    if isinstance(value, Size):
        return format_size(value)
    return "" if value is None else str(value)


def _to_json(value: Any) -> object:
    return format_time(value) if isinstance(value, datetime) else dataclasses.asdict(value)
