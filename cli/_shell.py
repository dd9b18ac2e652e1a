"""APSW's shell, adapted to a connection that we still have to upload when it ends."""

# Most of its methods have no annotations.
# mypy: disable-error-code="no-untyped-call"

import codecs
import io
import re
import sys
from typing import Any, TextIO

import apsw
import apsw.shell

from bcv.cli._failures import Failure
from bcv.cli._output import Output, printable
from bcv.cli._rows import plain_value


def run_shell(db: apsw.Connection, out: Output) -> None:
    """On a terminal, errors are shown and the session goes on. A piped script's first error is raised."""
    shell = _Shell(db=db) if out.is_interactive else _ScriptShell(db=db, stdin=piped_script())
    shell.command_colour(["off"])
    if out.as_json:
        shell.command_mode(["json"])
    elif out.on_terminal:
        shell.command_mode(["box"])
        shell.box_options["string_sanitize"] = _printable_lines
    try:
        shell.cmdloop()
    except SystemExit as stop:
        if type(stop) is not SystemExit:
            raise
        if stop.code:
            code = stop.code if isinstance(stop.code, int) and 0 < stop.code < 256 else 1
            raise Failure(f"the shell was left with .exit {stop.code}", code) from None


def piped_script() -> TextIO:
    """Standard input as UTF-8, or as UTF-16 where a byte-order mark says so."""
    if isinstance(sys.stdin, io.TextIOWrapper) and isinstance(sys.stdin.buffer, io.BufferedReader):
        is_wide = sys.stdin.buffer.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        sys.stdin.reconfigure(encoding="utf-16" if is_wide else "utf-8-sig", errors="strict")
    return sys.stdin


def _printable_lines(text: str) -> str:
    return re.sub(r"[^\n\t]+", lambda found: printable(found[0]), text)


class _Shell(apsw.shell.Shell):
    def write(self, dest: TextIO, text: str) -> None:
        dest.write(_printable_lines(text) if dest.isatty() else text)

    def command_close(self, cmd: list[str]) -> None:
        """close: Not available. Use .quit, which uploads your changes"""
        raise self.Error("Use .quit, which uploads your changes")

    def _fmt_text_col(self, v: Any) -> str:
        """APSW prints `<Binary data>` for every blob."""
        return plain_value(v) if isinstance(v, bytes) else str(super()._fmt_text_col(v))


class _ScriptShell(_Shell):
    def get_complete_line(self) -> str | None:
        """The next statement or dot command. Unlike APSW's own, the last statement needs no semicolon."""
        text = ""
        while line := self.stdin.readline():
            self.input_line_number += 1
            if not text and line.startswith("."):
                return str(line.rstrip())
            if text or (line.strip() and not line.lstrip().startswith("--")):
                text += line
            if ";" in line and apsw.complete(text):
                break
        return text or None

    def process_complete_line(self, command: str) -> None:
        # The shell draws an error over three lines before it raises it. We print the one.
        stderr: TextIO = self.stderr
        self.stderr = held = io.StringIO()
        try:
            super().process_complete_line(command)
        finally:
            self.stderr = stderr
        self.write(stderr, held.getvalue())

    def handle_exception(self) -> None:
        error = sys.exception()
        assert error is not None
        if isinstance(error, self.Error):
            raise Failure(f"line {self.input_line_number}: {error}") from None
        if type(error).__module__ == "apsw" and not hasattr(error, "__notes__"):
            error.args = (f"line {self.input_line_number}: {error}",)
        raise error
