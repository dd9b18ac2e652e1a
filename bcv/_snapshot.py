"""One consistent state of a local database that others may be writing."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import apsw

from bcv import _pages
from bcv._errors import BusyError, DiskError, DiskFullError, InputError, NotFoundError

_BUSY_TIMEOUT_MS = 30_000


class SourceChanged(BusyError):
    """Someone committed while the file was being read in place. Start again from a copy."""


class Snapshot:
    """Reads a database file in place, and notices if that stops being safe.

    No lock is held between reads, so a long upload never keeps the database's own writers waiting.
    """

    def __init__(self, path: Path, connection: apsw.Connection, file: apsw.VFSFile, stamp: object = None) -> None:
        """`stamp` is the file's `_stamp` from before it was opened, if the connection takes no locks."""
        self._path = path
        self._connection = connection
        self._file = file
        self._stamp = stamp
        self._lock = threading.Lock()
        with self._reading():
            self._data_version = connection.pragma("data_version")
            self.page_size: int = connection.pragma("page_size")
            self.size: int = self.page_size * connection.pragma("page_count")
            wal = Path(f"{connection.filename}-wal")
            self.is_all_in_file = not wal.exists() or wal.stat().st_size == 0
            if self.is_all_in_file and (length := file.xFileSize()) < self.size:
                raise InputError(f"{path} is truncated: it has {length} bytes, and its header says {self.size}")

    def read(self, offset: int, length: int) -> bytes:
        with self._turn():
            # An unfinished query holds the read lock with the fewest calls, each of which can lose the GIL.
            with closing(self._connection.execute("PRAGMA schema_version")):
                data = self._file.xRead(min(length, self.size - offset), offset) if offset < self.size else b""
            # Checked after the read: no commit since the start means that the file has not changed either.
            if self._connection.execute("PRAGMA data_version").get != self._data_version:
                raise SourceChanged(f"{self._path} changed while it was being read; try again")
        if offset == 0 and _pages.stated_size(data) != self.size:
            data = _pages.with_size(data, self.size)
        return data.ljust(length, b"\0")

    def copy_to(self, target: apsw.Connection) -> None:
        with self._reading(), target.backup("main", self._connection, "main") as backup:
            backup.step(-1)

    def close(self) -> None:
        """After Ctrl-C a transfer may still be reading. Let it finish, and make its next read fail."""
        with self._lock:
            self._connection.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._turn(), self._connection:
            self._connection.pragma("schema_version")
            yield

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock, _sqlite_errors(self._path):
            yield
            if self._stamp and self._stamp != _stamp(self._path):
                raise SourceChanged(f"{self._path} changed while it was being read, and cannot be locked; try again")


@contextmanager
def open_snapshot(path: Path, *, copy: bool) -> Iterator[Snapshot]:
    """Without `copy`, the file is read in place if its WAL is empty, and a read may raise `SourceChanged`."""
    if not path.is_file():
        raise InputError(f"{path} is not a file") if path.exists() else NotFoundError(f"{path} does not exist")
    with ExitStack() as stack:
        with _sqlite_errors(path):
            file = stack.enter_context(_open_file(path))
            if not file.xFileSize():
                raise InputError(f"{path} is empty, not a SQLite database")
            if not (header := file.xRead(_pages.HEADER_SIZE, 0)).startswith(_pages.MAGIC[:-1]):
                raise InputError(f"{path} is not a SQLite database")
            stamp = _stamp(path)
            unlocked = _cannot_make_wal(path.resolve(), header)
            connection = stack.enter_context(closing(_connect(path.resolve(), unlocked=unlocked)))
            snapshot = stack.enter_context(closing(Snapshot(path, connection, file, stamp if unlocked else None)))
            if copy or not snapshot.is_all_in_file:
                copied = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bcv-upload-")), "copy")
                private = stack.enter_context(closing(apsw.Connection(str(copied))))
                private.execute("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF").fetchall()
                snapshot.copy_to(private)
                snapshot.close()
                file = stack.enter_context(_open_file(copied))
                snapshot = stack.enter_context(closing(Snapshot(path, private, file)))
        yield snapshot


@contextmanager
def _open_file(path: Path) -> Iterator[apsw.VFSFile]:
    """Through SQLite, because closing a descriptor of our own would drop the process's locks on the file."""
    file = apsw.VFSFile("", str(path.resolve()), [apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_MAIN_DB, 0])
    try:
        yield file
    finally:
        file.xClose()


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _cannot_make_wal(resolved: Path, header: bytes) -> bool:
    """Reading a WAL database takes a -wal file, which we could not create, or could not remove afterwards."""
    wants_wal = header[19:20] == b"\2" and not Path(f"{resolved}-wal").exists()
    return wants_wal and not (os.access(resolved.parent, os.W_OK) and os.access(resolved, os.W_OK))


def _connect(resolved: Path, *, unlocked: bool) -> apsw.Connection:
    has_wal = Path(f"{resolved}-wal").exists()
    if unlocked:
        return apsw.Connection(f"{resolved.as_uri()}?immutable=1", apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI)
    # Read-only leaves an existing -wal as it is. Read-write removes the one that our own reading creates.
    connection = apsw.Connection(str(resolved), apsw.SQLITE_OPEN_READONLY if has_wal else apsw.SQLITE_OPEN_READWRITE)
    connection.set_busy_timeout(_BUSY_TIMEOUT_MS)
    return connection


@contextmanager
def _sqlite_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except SourceChanged:
        raise
    except (apsw.CorruptError, apsw.NotADBError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    except apsw.BusyError:
        raise BusyError(f"{path} is locked by another connection") from None
    except apsw.FullError:
        raise DiskFullError(f"no room to copy {path} to {tempfile.gettempdir()}; free some, or set TMPDIR") from None
    except (apsw.IOError, apsw.CantOpenError, apsw.ReadOnlyError, OSError) as error:
        raise DiskError(f"cannot read {path}: {error}") from None
