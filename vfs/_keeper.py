"""The private connection that keeps a database's wal-index alive, checkpoints it, and lends its locks."""

import functools
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

import apsw

from bcv import _pages
from bcv._errors import Error
from bcv.vfs._handles import WalFile, WalModeHandle, Writable
from bcv.vfs._wal_index import LockTimeout, WalIndex


class _KeeperHandle(WalModeHandle):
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

    def xAccess(self, pathname: str, flags: int) -> bool:
        return False

    def xOpen(self, name: Any, flags: list[int]) -> Any:
        path = name.filename() if isinstance(name, apsw.URIFilename) else name
        if path is None:
            return super().xOpen(name, flags)
        flags[1] = flags[0]
        return (
            WalFile(self.handles[path.removesuffix("-wal")]) if flags[0] & apsw.SQLITE_OPEN_WAL else self.handles[path]
        )


_vfs = functools.cache(_KeeperVFS)
_vfs_lock = threading.Lock()


class Keeper:
    """Used by one thread at a time, except for `index.header`."""

    def __init__(self, database: Writable) -> None:
        with _vfs_lock:
            self._vfs = _vfs()
        self._path = f"/{secrets.token_hex(16)}"
        self._handle = self._vfs.handles[self._path] = _KeeperHandle("", database, None)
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
        self._waiting(deadline, lambda: self._connection.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE))

    def _waiting(self, deadline: float, action: Callable[[], object]) -> None:
        def wait(tries: int) -> bool:
            time.sleep(min(0.0002 * (tries + 1), 0.005))
            # SQLite keeps waiting on a reader's slot even after its readers have moved up, so start again now and then.
            return tries < 40 and time.monotonic() < deadline

        self._connection.set_busy_handler(wait)
        while True:
            try:
                action()
                return
            except apsw.BusyError:
                if time.monotonic() >= deadline:
                    raise LockTimeout from None
                # Also lets in the writers that the checkpoint has kept waiting.
                time.sleep(0.002)

    def disable(self, error: Callable[[], Error]) -> None:
        self._handle.disable(error)

    def close(self) -> None:
        self._connection.close(True)
        del self._vfs.handles[self._path]
