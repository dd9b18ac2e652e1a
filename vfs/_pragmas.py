"""The pragmas that the VFS answers itself. They run each time their statement does."""

from contextlib import suppress

import apsw

from bcv._errors import BusyError, InputError
from bcv.vfs._backend import Mount
from bcv.vfs._handles import Handle, find_handle


def run_pragma(mount: Mount | None, default_timeout: float, handle: Handle, name: str, value: str | None) -> str | None:
    """The pragma's result, or None to leave it to SQLite."""
    if name.startswith("bcv_"):
        return _run_ours(mount, default_timeout, handle, name, value)
    setting = None if value is None else value.lower()
    if name == "journal_mode":
        if setting not in (None, "wal"):
            raise InputError(f"a cloud database is always in WAL mode; journal_mode cannot be {value!r}")
        return "wal"
    if name == "locking_mode" and setting == "exclusive":
        raise InputError("a cloud database cannot use locking_mode=exclusive: poll and upload share its locks")
    if name == "wal_autocheckpoint" and setting is not None and handle.uploads_on_commit:
        raise InputError("wal_autocheckpoint would replace the hook that upload='commit' relies on")
    if name in ("page_size", "auto_vacuum") and setting is not None:
        handle.reshape(name, setting)
    return None


def _run_ours(mount: Mount | None, default_timeout: float, handle: Handle, name: str, value: str | None) -> str:
    if name == "bcv_client":
        if value is not None:
            handle.caller.client = value
        return handle.caller.client
    if name not in ("bcv_blocksize", "bcv_poll", "bcv_upload"):
        # SQLite ignores an unknown pragma, and a mistyped upload must not look like one that worked.
        raise InputError(f"there is no PRAGMA {name}; ours are bcv_upload, bcv_poll, bcv_client and bcv_blocksize")
    if value is not None:
        raise InputError(f"PRAGMA {name} takes no value")
    if mount is None:
        raise InputError(f"PRAGMA {name} needs a container: open /ALIAS or /ALIAS/NAME")
    if name == "bcv_blocksize":
        return str(mount.block_size)
    timeout = _busy_timeout(handle) or default_timeout
    if name == "bcv_poll":
        mount.poll(client=handle.caller.client, timeout=timeout)
    else:
        _require_committed(mount, handle)
        mount.upload(handle.name or None, client=handle.caller.client, timeout=timeout)
    return ""


def _require_committed(mount: Mount, handle: Handle) -> None:
    """An upload that left out the caller's own open transaction would pass for one that had stored it."""
    if connection := handle.connection():
        for schema in connection.db_names():
            other = find_handle(connection, schema)
            is_sent = other and other.name and other.owner.mount is mount and handle.name in ("", other.name)
            if other and is_sent and connection.txn_state(schema) == apsw.SQLITE_TXN_WRITE:
                raise BusyError(f"cannot upload {other.path} inside a transaction that writes to it; commit first")


def _busy_timeout(handle: Handle) -> float:
    if connection := handle.connection():
        cursor = apsw.Cursor(connection)
        # In place of the user's tracer, which could veto a statement that is not theirs.
        cursor.exec_trace = lambda *_: True
        # An authorizer may refuse it, or have it ignored.
        with suppress(apsw.AuthError):
            return int(cursor.execute("PRAGMA busy_timeout").get or 0) / 1000
    return 0
