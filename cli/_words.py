"""Sorts a command line into options and arguments: one dash or two, prefixes, and account files.

click would read `-auth` as `-a -u -t -h` and quote what it cannot place, which may be a secret. It gets only
full names, and words that are known to fit.
"""

import difflib
import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import click

from bcv.cli._account_file import Word, read_account_file

FILE_OPTION = "-file"
_MAX_FILES = 16


class ClassicOption(click.Option):
    """An option of Cloud Backed SQLite's tool. It keeps its prefixes when an option of ours starts the same way."""


@dataclass(frozen=True)
class Setting:
    name: str
    value: str | None = field(repr=False)
    """None for a flag."""
    typed: bool = True
    """False if it came from a file."""


@dataclass
class CommandLine:
    settings: list[Setting] = field(default_factory=list)
    arguments: list[str] = field(default_factory=list)

    def last(self, name: str) -> Setting | None:
        return next((setting for setting in reversed(self.settings) if setting.name == name), None)

    def for_click(self) -> list[str]:
        options = [s.name if s.value is None else f"{s.name}={s.value}" for s in self.settings]
        return [*options, "--", *self.arguments]


def read_command_line(args: Sequence[str], options: Sequence[click.Option], *, nested: bool = False) -> CommandLine:
    """With `nested`, the first argument names a subcommand, and the words after it are left for that."""
    reader = _Reader({name: option for option in options for name in option.opts}, nested)
    reader.read(Word(arg) for arg in args)
    return reader.line


def quoted_if_harmless(text: str) -> str:
    """A mistyped name to show in an error, after a space. Anything unlike a name may be a misplaced secret."""
    return f" {text}" if re.fullmatch(r"-?[a-z][a-z-]{0,15}", text) and not re.match("-auth.", text) else ""


def suggestion(typed: str, names: Iterable[str]) -> str:
    close = difflib.get_close_matches(typed.lower(), list(names), n=1, cutoff=0.7)
    return f" (did you mean {close[0]}?)" if close else ""


class _Reader:
    def __init__(self, options: dict[str, click.Option], nested: bool) -> None:
        self._options = options
        self._nested = nested
        self._files_read = 0
        self.line = CommandLine()

    def read(self, source: Iterable[Word]) -> None:
        words = deque(source)
        while words:
            word = words.popleft()
            if _is_option(word.text):
                self._read_option(word, words)
            elif word.origin:
                raise _misuse(word, "expected an option such as -user; quote a value that holds spaces")
            elif word.text == "--" or self._nested:
                self.line.arguments += [] if word.text == "--" else [word.text]
                self.line.arguments += [rest.text for rest in words]
                return
            else:
                self.line.arguments.append(word.text)

    def _read_option(self, word: Word, following: deque[Word]) -> None:
        prefix, equals, value = _one_dash(word.text).partition("=")
        name = self._resolve(prefix, word)
        if self._options[name].is_flag:
            if equals:
                raise _misuse(word, f"{name} takes no value")
            self.line.settings.append(Setting(name, None, typed=not word.origin))
            return
        if not equals:
            # As in `-user $UNSET -auth KEY`, which would otherwise take the key for the container's name.
            if not following or self._matches(_one_dash(following[0].text).partition("=")[0]):
                raise _misuse(word, f"{name} needs a value" + ("; quote one that starts with #" if word.origin else ""))
            value = following.popleft().text
        if name != FILE_OPTION:
            self.line.settings.append(Setting(name, value, typed=not word.origin))
            return
        self._files_read += 1
        if self._files_read > _MAX_FILES:
            raise _misuse(word, f"more than {_MAX_FILES} account files; do they name each other in a circle?")
        self.read(read_account_file(value))

    def _matches(self, prefix: str) -> list[str]:
        return [name for name in self._options if len(prefix) > 1 and name.startswith(prefix)]

    def _resolve(self, prefix: str, word: Word) -> str:
        matches = self._matches(prefix)
        if prefix in matches:
            return prefix
        classic = [name for name in matches if isinstance(self._options[name], ClassicOption)]
        if len(classic or matches) == 1:
            return (classic or matches)[0]
        if prefix == "-h":
            return "-help"
        if matches:
            raise _misuse(word, f"{prefix} could be {' or '.join(matches)}; type more of it")
        hint = "; options go after the command" if self._nested else suggestion(prefix, self._options)
        raise _misuse(word, f"unknown option{quoted_if_harmless(prefix)}{hint}")


def _is_option(text: str) -> bool:
    is_sql_with_comment = text.startswith("--") and re.match(r"[^=]*\n|--\s", text)
    return text.startswith("-") and text not in ("-", "--") and not is_sql_with_comment


def _one_dash(text: str) -> str:
    return text[1:] if text.startswith("--") else text


def _misuse(word: Word, message: str) -> click.UsageError:
    return click.UsageError(f"{word.origin}: {message}" if word.origin else message)
