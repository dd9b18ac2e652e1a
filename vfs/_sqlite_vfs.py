"""The APSW VFS: turns the paths that SQLite opens into handles."""

import functools
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import apsw

from bcv._errors import Error, InputError, NotFoundError, ReadOnlyError
from bcv._manifest import Layout
from bcv.vfs import _handles
from bcv.vfs._backend import Backend, Mount
from bcv.vfs._handles import Handle, ReadOnlyHandle, Users, WalFile, WalModeHandle, find_handle
from bcv.vfs._local import not_attached
from bcv.vfs._overlay import Overlay
from bcv.vfs._pragmas import run_pragma
from bcv.vfs._tables import Owner, add_tables
from bcv.vfs._version import Empty, Version

_UNSAFE_PARAMETERS = ("immutable", "nolock")


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.awaiting_wal: dict[str, WalModeHandle] = {}
        self.created_file: str | None = None


class SQLiteVFS(apsw.VFS):
    """A path whose first part is an attached alias is ours. Others are local files, for ATTACH and VACUUM INTO."""

    def __init__(self, name: str, backend: Backend, busy_timeout: float) -> None:
        super().__init__(name, "unix")
        self.name = name
        self.backend = backend
        self.busy_timeout = busy_timeout
        self.old_versions: dict[str, Layout] = {}
        """What `?version=KEY` in a URI opens."""
        self.failure: Callable[[], Error] | None = None
        self._root_users = Users()
        self._cloud_paths: dict[str, None] = {"/": None}
        self._thread = _PerThread()
        if _prepare_connection not in apsw.connection_hooks:
            # First, so that the user's own hooks can override the busy timeout and use the tables.
            apsw.connection_hooks.insert(0, _prepare_connection)
        _by_name[name] = self

    def disable(self, error: Callable[[], Error]) -> None:
        self.failure = error
        self._root_users.disable(error)

    def withdraw(self) -> None:
        self.unregister()
        _by_name.pop(self.name, None)

    def xFullPathname(self, name: str) -> str:
        return name if name == "/" or self._mount_of(name) else super().xFullPathname(name)

    def xAccess(self, pathname: str, flags: int) -> bool:
        # Asked twice per transaction of a read-only handle. Page 1 alone tells SQLite that there is a WAL.
        return pathname not in self._cloud_paths and super().xAccess(pathname, flags)

    def xDelete(self, filename: str, syncdir: bool) -> None:
        if filename not in self._cloud_paths:
            super().xDelete(filename, syncdir)

    def xSleep(self, microseconds: int) -> int:
        # APSW's own keeps the GIL, and with it the thread that is being waited for.
        time.sleep(microseconds / 1e6)
        return microseconds

    def xOpen(self, name: Any, flags: list[int]) -> Any:
        path = name.filename() if isinstance(name, apsw.URIFilename) else name
        if path is None:
            return super().xOpen(name, flags)
        if self.failure:
            raise self.failure()
        flags[1] = flags[0]
        if flags[0] & apsw.SQLITE_OPEN_WAL and (main := self._thread.awaiting_wal.pop(path, None)):
            return WalFile(main)
        mount = self._mount_of(path)
        if flags[0] & apsw.SQLITE_OPEN_MAIN_DB:
            return self._open_main(name, path, mount, flags) if mount or path == "/" else self._open_local(name, flags)
        if flags[0] & apsw.SQLITE_OPEN_SUPER_JOURNAL and mount:
            # Its name would go into their journals, and whoever recovered those without this VFS would not find it.
            raise InputError(
                "a transaction on a cloud database can write to only one attached rollback-mode file; "
                "put the others in WAL mode, or attach them all to a :memory: connection"
            )
        if path in self._cloud_paths:
            raise ReadOnlyError(f"{path.removesuffix('-journal')} is read-only; open /ALIAS/NAME to store tables")
        return super().xOpen(name, flags)

    def _mount_of(self, path: str) -> Mount | None:
        if self.failure:
            raise self.failure()
        return self.backend.find(path.split("/", 2)[1]) if path.startswith("/") else None

    def _open_main(self, uri: apsw.URIFilename, path: str, mount: Mount | None, flags: list[int]) -> Handle:
        if unsafe := [name for name in _UNSAFE_PARAMETERS if uri.uri_boolean(name, False)]:
            raise InputError(f"a cloud database cannot be opened with {unsafe[0]}=1: it would miss commits")
        name = "".join(path.split("/", 2)[2:])
        handle: Handle
        if mount is None or not name:
            # Writable as far as SQLite knows, or it would refuse to write to bcv_kv.
            empty = Empty()
            handle = ReadOnlyHandle("", lambda: empty, mount.users if mount else self._root_users)
        elif layout := self.old_versions.get(uri.uri_parameter("version") or ""):
            old = Version(layout.block_size, mount.reader(layout), Overlay(None, layout.block_size))
            handle = ReadOnlyHandle(name, lambda: old, mount.users)
        else:
            handle = mount.open(name, create=bool(flags[0] & apsw.SQLITE_OPEN_CREATE))
        if isinstance(handle, WalModeHandle):
            handle.on_lock = self._expect_wal
        elif name or self.backend.is_daemon:
            flags[1] = flags[0] & ~(apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE) | apsw.SQLITE_OPEN_READONLY
        handle.path, handle.owner = path, Owner(self.backend, mount, self._check)
        handle.on_pragma = functools.partial(run_pragma, mount, self.busy_timeout)
        self._cloud_paths |= dict.fromkeys((f"{path}-wal", f"{path}-journal"))
        return handle

    def _expect_wal(self, handle: WalModeHandle) -> None:
        # SQLite opens a WAL on the thread that has just locked its main file, and nothing else links the two.
        self._thread.awaiting_wal[f"{handle.path}-wal"] = handle

    def _open_local(self, uri: apsw.URIFilename, flags: list[int]) -> apsw.VFSFile:
        path = uri.filename()
        existed = os.path.exists(path)
        self._thread.created_file = None if existed else path
        if not existed and not (
            flags[0] & apsw.SQLITE_OPEN_CREATE and os.path.dirname(path) != "/" and os.path.isdir(os.path.dirname(path))
        ):
            raise NotFoundError(f"cannot open {path}: {not_attached(path.split('/')[1])}, and it is no local file")
        self._cloud_paths.pop(f"{path}-wal", None)
        self._cloud_paths.pop(f"{path}-journal", None)
        return super().xOpen(uri, flags)

    def _check(self) -> None:
        if self.failure:
            raise self.failure()

    def prepare(self, connection: apsw.Connection) -> None:
        if (path := connection.filename) and find_handle(connection, "main") is None:
            # A mistyped or detached alias must not quietly become a local database.
            if path == self._thread.created_file:
                with suppress(OSError):
                    os.unlink(path)
            raise NotFoundError(f"cannot open {path}: {not_attached(path.split('/')[1])}; paths are /ALIAS/NAME")
        # Poll and upload take the write lock for a moment, which must not fail a commit.
        connection.set_busy_timeout(int(self.busy_timeout * 1000))
        add_tables(connection, Owner(self.backend, None, self._check))


_by_name: dict[str, SQLiteVFS] = {}


def _prepare_connection(connection: apsw.Connection) -> None:
    _handles.connections[connection.sqlite3_pointer()] = connection
    if vfs := _by_name.get(connection.open_vfs):
        vfs.prepare(connection)
