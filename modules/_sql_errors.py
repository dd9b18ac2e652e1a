"""SQLBlobBackend's errors, and the translation of SQLAlchemy's and the drivers' into ours."""

import re
import sqlite3

from sqlalchemy import exc

from bcv._errors import (
    AuthError,
    DamagedError,
    DiskError,
    DiskFullError,
    Error,
    ExistsError,
    InputError,
    NotFoundError,
    ReadOnlyError,
    StalledError,
    StoreError,
    UnavailableError,
)


class RemoteStoreError(Error):
    """The base of SQLBlobBackend's errors, and any failure of the database that has no class of its own."""


class NotFound(RemoteStoreError, NotFoundError):
    """There is no such file or folder."""


class AlreadyExists(RemoteStoreError, ExistsError):
    """The path is taken. Choose another, or pass `overwrite=True`."""


class InvalidPath(RemoteStoreError, InputError):
    """The text cannot be a path."""


class DirectoryNotEmpty(RemoteStoreError):
    """The folder holds files. Pass `recursive=True` to delete them too."""


class CapabilityNotSupported(RemoteStoreError):
    """The backend does not offer this."""


class BackendUnavailable(RemoteStoreError, UnavailableError):
    """The database could not be reached, refused the connection or is busy."""


# Drivers raise the last two unwrapped, for text that is not Unicode and for a blob of over 2 GB.
NATIVE_ERRORS = (exc.SQLAlchemyError, sqlite3.Error, UnicodeError, OverflowError)

_SQLITE_CODES: dict[int, type[Error]] = {
    sqlite3.SQLITE_BUSY: UnavailableError,
    sqlite3.SQLITE_LOCKED: UnavailableError,
    sqlite3.SQLITE_PROTOCOL: UnavailableError,
    sqlite3.SQLITE_READONLY: ReadOnlyError,
    sqlite3.SQLITE_CORRUPT: DamagedError,
    sqlite3.SQLITE_FULL: DiskFullError,
    sqlite3.SQLITE_IOERR: DiskError,
}
# A SQLSTATE, or the two characters of its class.
_POSTGRES_STATES: dict[str, type[Error]] = {
    "08": UnavailableError,  # connection exception
    "23505": ExistsError,  # unique violation
    "25006": ReadOnlyError,  # a standby, or a read-only role
    "28": AuthError,
    "40": UnavailableError,  # deadlock, serialization failure
    "42501": AuthError,  # insufficient privilege
    "42P01": NotFoundError,  # undefined table
    "53": UnavailableError,  # insufficient resources
    "53100": StoreError,  # the server's disk is full
    "55P03": StalledError,  # lock timeout
    "57": UnavailableError,  # cancelled, shutting down
    "XX001": DamagedError,
}
# libpq gives no SQLSTATE for a failure to connect, and SQLite has one code for many faults.
_MESSAGES: dict[str, type[Error]] = {
    r'authentication failed|no password supplied|pg_hba\.conf|permission denied for|role ".*" (does|is) not': AuthError,
    r'database ".*" does not exist|^no such table': NotFoundError,
    r"^UNIQUE constraint failed": ExistsError,
    r"timeout expired|timed out": StalledError,
}


def translate(error: Exception) -> Error:
    """Choose our error. It quotes the driver's first line only: SQLAlchemy's text holds the statement's data."""
    native = getattr(error, "orig", None) or error
    message = str(native).strip().partition("\n")[0] or type(native).__name__
    if "ON CONFLICT" in message:
        return InputError("the table cannot be written: its column 'key' must be the primary key")
    if isinstance(native, UnicodeError | OverflowError):
        return InputError(message)
    if state := getattr(native, "sqlstate", None) or getattr(native, "pgcode", None):
        return _POSTGRES_STATES.get(state, _POSTGRES_STATES.get(state[:2], StoreError))(message)
    for pattern, kind in _MESSAGES.items():
        if re.search(pattern, message):
            return kind(message)
    if isinstance(native, sqlite3.Error):
        return _SQLITE_CODES.get(getattr(native, "sqlite_errorcode", 0) & 0xFF, StoreError)(message)
    if isinstance(error, exc.OperationalError | exc.InterfaceError | exc.TimeoutError):
        return UnavailableError(message)
    return StoreError(message)
