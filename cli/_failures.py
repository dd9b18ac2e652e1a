"""Turns any failure into an exit code and one line with the cause and the remedy."""

import enum
import re
import signal
import traceback
from pathlib import Path

import apsw
import click

import bcv
from bcv.cli._command import PROGRAM


class Exit(enum.IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NOT_FOUND = 3
    CONFLICT = 4
    DENIED = 5
    STORE = 6
    DAMAGED = 7
    DISK = 8
    INTERRUPTED = 128 + signal.SIGINT
    BROKEN_PIPE = 128 + signal.SIGPIPE


MEANINGS = {
    Exit.OK: "Success.",
    Exit.FAILED: "The SQL failed, a question was answered with no, or anything not listed below.",
    Exit.USAGE: "An option, argument or input file is not acceptable, or a storage module's SDK is not installed.",
    Exit.NOT_FOUND: "The container, database, version, blob or file does not exist, or has expired.",
    Exit.CONFLICT: "The name is taken, another writer got there first, or something is in use.",
    Exit.DENIED: "The credentials were refused, or the store or database is read-only.",
    Exit.STORE: "The store or the daemon could not be reached, or refused the request.",
    Exit.DAMAGED: "Stored data is missing or damaged.",
    Exit.DISK: "The local disk is full, or failed a read or a write.",
    Exit.INTERRUPTED: "Ctrl-C. SIGTERM gives 143 and SIGHUP 129. Servers exit with 0 on SIGINT and SIGTERM.",
    Exit.BROKEN_PIPE: "The reader of the output went away, as `head` does.",
}

# The first that fits decides. Where the remedy is empty, the error's own message holds it.
_KINDS: list[tuple[type[Exception], Exit, str]] = [
    (bcv.InputError, Exit.USAGE, ""),
    (bcv.ExpiredError, Exit.NOT_FOUND, "`history` shows the versions that remain"),
    (bcv.ExistsError, Exit.CONFLICT, ""),
    (apsw.BusyError, Exit.CONFLICT, ""),
    (bcv.AuthError, Exit.DENIED, "check -user and -auth, and what they are allowed to do"),
    (apsw.ReadOnlyError, Exit.DENIED, ""),
    (bcv.UnavailableError, Exit.STORE, "check the address and the network, and try again"),
    (bcv.StoreError, Exit.STORE, "check the container's name and the module's parameters"),
    (bcv.DaemonError, Exit.STORE, ""),
    (apsw.CorruptError, Exit.DAMAGED, "`verify` names all damage, and `restore` brings back an older version"),
    (apsw.FullError, Exit.DISK, ""),
    (bcv.DiskError, Exit.DISK, "check the path and its permissions"),
    (bcv.Error, Exit.FAILED, ""),
    (apsw.Error, Exit.FAILED, ""),
]
_REMEDIES_FOR_MISSING = {
    "is not a container": "check its name, or make it with `create`",
    "no database named": "check the spelling: `list` shows the databases",
    "has no version": "`history` shows the versions",
    "did not exist at": "`history` shows the versions",
}
# The library keeps its own secrets. This is for a URL that was typed in the wrong place, and comes back as a name.
_SECRET_IN_URL = re.compile(r"(:/+[^/:@\s]*:)[^\s/]+(?=@)|([?&][\w-]*(?:sig|signature|token|password)=)[^\s&']+", re.I)


class Failure(Exception):
    """The command's own reason to stop. The message holds the remedy."""

    def __init__(self, message: str, code: int = Exit.FAILED) -> None:
        super().__init__(message)
        self.code = code


class Terminated(SystemExit):
    """SIGTERM or SIGHUP. A SystemExit, so that APSW's shell lets it through."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)


def explain(error: BaseException) -> tuple[int, str]:
    """The exit code, and the line to print, if any. An error's notes take the place of the general remedy."""
    code, cause, remedy = _classify(error)
    line = "; ".join(filter(None, [cause, *getattr(error, "__notes__", [remedy])]))
    return code, _SECRET_IN_URL.sub(lambda found: f"{found[1] or found[2]}***", line)


def _classify(error: BaseException) -> tuple[int, str, str]:
    match error:
        case KeyboardInterrupt():
            return Exit.INTERRUPTED, "interrupted", ""
        case Terminated():
            return 128 + error.signal, f"stopped by {error.signal.name}", ""
        case BrokenPipeError():
            return Exit.BROKEN_PIPE, "", ""
        case click.UsageError():
            message = " ".join(error.format_message().split()).rstrip(".")
            command = error.ctx.command_path if error.ctx else PROGRAM
            return (
                Exit.USAGE,
                re.sub("^(Invalid|Missing)", lambda word: word[0].lower(), message),
                f"see `{command} -help`",
            )
        case bcv.NotFoundError():
            remedies = (remedy for sign, remedy in _REMEDIES_FOR_MISSING.items() if sign in str(error))
            return Exit.NOT_FOUND, str(error), next(remedies, "check the name")
        case UnicodeEncodeError():
            return (
                Exit.USAGE,
                f"a name or path is not {error.encoding} text",
                "use a UTF-8 locale, as in LC_ALL=C.UTF-8",
            )
        case Failure():
            return error.code, str(error), ""
        case click.ClickException():
            return error.exit_code, error.format_message(), ""
    for kind, code, remedy in _KINDS:
        if isinstance(error, kind):
            return code, str(error), remedy
    if isinstance(error, OSError) and error.strerror:
        subject = error.filename or "input or output failed"
        return Exit.DISK, f"{subject}: {error.strerror}", "check the path, its permissions and the free space"
    # Not its message, which nobody has checked for secrets.
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{'/'.join(Path(place.filename).parts[-2:])}:{place.lineno}"
    return Exit.FAILED, f"unexpected {type(error).__name__} at {where}", "please report this as a bug"
