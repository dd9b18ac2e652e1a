"""The private connection that keeps a database's wal-index alive, checkpoints it, and lends its locks."""

import functools
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

import apsw

from bcv import _pages
from bcv._errors import DiskError, DiskFullError, Error
from bcv.vfs._handles import WalFile, WalModeHandle, Writable
from bcv.vfs._wal_index import LockTimeout, WalIndex

# Longer than any sleep of SQLite's busy handler, so that each writer who waits gets a turn.
_LONGEST_PAUSE_SECONDS = 0.15


class _KeeperHandle(WalModeHandle):
    def __init__(self, database: Writable) -> None:
        super().__init__("", database, None)
        # Opened now, so that commits can be uploaded even if someone deletes the file.
        self.wal_file = WalFile(self)

    def _read_first_page(self, amount: int, offset: int) -> bytes | bytearray:
        # SQLite looks at the header as it opens. Opening must not need the store, or an offline revert would fail.
        return bytes(amount) if amount == _pages.HEADER_SIZE else super()._read_first_page(amount, offset)

    def xUnlock(self, level: int) -> None:
        """The shared lock stays: it is what makes unix-excl keep the wal-index in the heap."""


class _KeeperVFS(apsw.VFS):
    def __init__(self) -> None:
        self.name = f"bcv-private-{secrets.token_hex(8)}"
        self.handles: dict[str, _KeeperHandle] = {}
        super().__init__(self.name, "unix")

    def xFullPathname(self, name: str) -> str:
        return name

    def xSleep(self, microseconds: int) -> int:
        # APSW's own keeps the GIL, and with it the thread that is being waited for.
        time.sleep(microseconds / 1e6)
        return microseconds

    def xAccess(self, pathname: str, flags: int) -> bool:
        # With the WAL open from the start, SQLite takes page 1 from there if power loss tore the other copy.
        return pathname.endswith("-wal")

    def xOpen(self, name: Any, flags: list[int]) -> Any:
        path = name.filename() if isinstance(name, apsw.URIFilename) else name
        if path is None:
            return super().xOpen(name, flags)
        flags[1] = flags[0]
        handle = self.handles[path.removesuffix("-wal")]
        return handle.wal_file if flags[0] & apsw.SQLITE_OPEN_WAL else handle


_vfs = functools.cache(_KeeperVFS)
_vfs_lock = threading.Lock()


class Keeper:
    """Used by one thread at a time, except for `index.header`."""

    def __init__(self, database: Writable) -> None:
        with _vfs_lock:
            self._vfs = _vfs()
        self._path = f"/{secrets.token_hex(16)}"
        self._wal_path = f"{database.path}-wal"
        self._handle = self._vfs.handles[self._path] = _KeeperHandle(database)
        self._handle.xLock(apsw.SQLITE_LOCK_SHARED)
        self._connection = apsw.Connection(
            self._path, apsw.SQLITE_OPEN_READWRITE, vfs=self._vfs.name, statementcachesize=0
        )
        self.index = WalIndex(self._connection)

    def read_wal(self, deadline: float) -> None:
        """Have SQLite build the wal-index from the WAL file, if nobody has, and learn the page size."""
        self._waiting(deadline, lambda: self._connection.pragma("schema_version"))

    def checkpoint(self, deadline: float) -> None:
        """Move every commit out of the WAL and empty it."""
        self.read_wal(deadline)
        # The first does the bulk of the copying, and unlike the second it lets writers go on meanwhile.
        for mode in (apsw.SQLITE_CHECKPOINT_PASSIVE, apsw.SQLITE_CHECKPOINT_TRUNCATE):
            self._waiting(deadline, functools.partial(self._connection.wal_checkpoint, "main", mode))

    def _waiting(self, deadline: float, action: Callable[[], object]) -> None:
        def wait(tries: int) -> bool:
            time.sleep(min(0.0002 * (tries + 1), 0.005))
            # SQLite keeps waiting on a reader's slot even after its readers have moved up, so start again now and then.
            return tries < 40 and time.monotonic() < deadline

        self._connection.set_busy_handler(wait)
        pause = 0.002
        while True:
            try:
                action()
                return
            except apsw.BusyError:
                if time.monotonic() >= deadline:
                    raise LockTimeout from None
                # Also lets in the writers that the checkpoint has kept waiting.
                time.sleep(pause)
                pause = min(4 * pause, _LONGEST_PAUSE_SECONDS)
            except Error:
                raise
            except (apsw.FullError, apsw.IOError) as error:
                kind = DiskFullError if isinstance(error, apsw.FullError) else DiskError
                raise kind(f"cannot read or checkpoint {self._wal_path}: {error}") from None

    def disable(self, error: Callable[[], Error]) -> None:
        self._handle.disable(error)

    def close(self) -> None:
        self.index.close()
        self._connection.close(True)
        self._handle.wal_file.xClose()
        del self._vfs.handles[self._path]
