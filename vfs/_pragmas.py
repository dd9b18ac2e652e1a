"""The pragmas that the VFS answers itself. They run each time their statement does."""

from contextlib import suppress

import apsw

from bcv._errors import InputError
from bcv.vfs._backend import Mount
from bcv.vfs._handles import Handle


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
    if mount is None:
        raise InputError(f"PRAGMA {name} needs a container: open /ALIAS or /ALIAS/NAME")
    if name == "bcv_blocksize":
        return str(mount.block_size)
    timeout = _busy_timeout(handle) or default_timeout
    if name == "bcv_poll":
        mount.poll(client=handle.caller.client, timeout=timeout)
    else:
        mount.upload(handle.name or None, client=handle.caller.client, timeout=timeout)
    return ""


def _busy_timeout(handle: Handle) -> float:
    if connection := handle.connection():
        # An authorizer may refuse it.
        with suppress(apsw.AuthError):
            return int(apsw.Cursor(connection).execute("PRAGMA busy_timeout").get) / 1000
    return 0
