"""Every error we raise, sorted by what the caller does next.

Those that SQL can raise also derive from the fitting APSW class, which gives SQLite its result code.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

import apsw


class Error(Exception):
    """The base of all our errors."""


class InputError(Error, ValueError):
    """An argument or a file is not acceptable. Correct it and call again."""


class NotFoundError(Error, apsw.CantOpenError):
    """The container, database, version or object does not exist."""

    result = extendedresult = apsw.SQLITE_CANTOPEN


class ExistsError(Error):
    """The name is taken. Choose another, or ask for it to be replaced."""


class ConflictError(Error, apsw.BusyError):
    """Another writer got there first. Nothing of yours was stored, and nothing was lost."""

    result = apsw.SQLITE_BUSY
    extendedresult = apsw.SQLITE_BUSY_SNAPSHOT


class BusyError(Error, apsw.BusyError):
    """Someone is using what the call needs. The message says who; try again later."""

    result = extendedresult = apsw.SQLITE_BUSY


class ReadOnlyError(Error, apsw.ReadOnlyError):
    """This store or database cannot be written."""

    result = extendedresult = apsw.SQLITE_READONLY


class DamagedError(Error, apsw.CorruptError):
    """Stored data is missing, malformed or fails its checksum."""

    result = extendedresult = apsw.SQLITE_CORRUPT
    problems: tuple[str, ...] = ()
    """From `Container.verify`: one line for each fault found."""


class _IOError(Error, apsw.IOError):
    result = extendedresult = apsw.SQLITE_IOERR


class ExpiredError(_IOError):
    """Cleanup has removed blocks of this old version. Poll, or choose a newer one."""


class StoreError(_IOError):
    """The store refused or failed a request. `status` is the HTTP status, if there was one."""

    def __init__(self, message: str = "", *, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class AuthError(StoreError):
    """The credentials are missing, wrong, expired or not allowed to do this."""


class UnavailableError(StoreError):
    """The store could not be reached or is overloaded. A write may or may not have taken effect."""


class StalledError(UnavailableError):
    """The store stopped answering for longer than the timeout."""


class DaemonError(_IOError):
    """The daemon is not running, or cannot be understood."""


class DiskError(_IOError):
    """The local disk failed a read or a write."""


class DiskFullError(DiskError, apsw.FullError):
    """The local disk is full. Free some space and try again."""

    result = extendedresult = apsw.SQLITE_FULL


def disk_error(doing: str, error: OSError) -> DiskError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return DiskFullError(f"cannot {doing}: the disk is full ({error.strerror}); free some space and try again")
    return DiskError(f"cannot {doing}: {error.strerror or error}")


@contextmanager
def disk_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise disk_error(doing, error) from error
