"""Prints the library's log: what -log asks for, and warnings always."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from bcv.cli._output import complain, printable

_LETTERS = {"bcv.http": "h", "bcv.daemon.messages": "m"}


class _Printer(logging.Handler):
    def __init__(self, letters: str, *, to_stderr: bool, timestamps: bool) -> None:
        super().__init__()
        self._letters = letters
        self._to_stderr = to_stderr
        self._timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        letter = _LETTERS.get(record.name, "e")
        if record.levelno >= logging.WARNING:
            complain(f"warning: {record.getMessage()}")
        elif letter in self._letters and (letter != "e" or record.levelno >= logging.INFO):
            time = datetime.fromtimestamp(record.created, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ ")
            stream = sys.stderr if self._to_stderr else sys.stdout
            # A log that nobody reads any more must not fail an upload or stop the daemon.
            with suppress(OSError):
                stream.write(f"{time if self._timestamps else ''}INFO({letter}): {printable(record.getMessage())}\n")
                stream.flush()


@contextmanager
def logging_to_console(letters: str, *, to_stderr: bool = False, timestamps: bool = False) -> Iterator[None]:
    """`v` is the same as `h`. An SDK's own log is never shown, not even its warnings: it quotes secrets."""
    letters = letters.replace("v", "h")
    printer, silence = _Printer(letters, to_stderr=to_stderr, timestamps=timestamps), logging.NullHandler()
    levels = {"bcv": logging.INFO if "e" in letters else logging.WARNING}
    levels |= {name: logging.DEBUG if letter in letters else logging.WARNING for name, letter in _LETTERS.items()}
    before = {name: logging.getLogger(name).level for name in levels}
    _set_levels(levels)
    logging.getLogger("bcv").addHandler(printer)
    logging.getLogger().addHandler(silence)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(silence)
        logging.getLogger("bcv").removeHandler(printer)
        _set_levels(before)


def _set_levels(levels: dict[str, int]) -> None:
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
