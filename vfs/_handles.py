"""The files that SQLite opens: a writable database, its WAL, a read-only one, and the empty one behind `/`."""

import ctypes
import os
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, Protocol

import apsw

from bcv import _pages
from bcv._errors import Error, ReadOnlyError
from bcv.vfs._mappings import Shortcuts
from bcv.vfs._reader import Caller
from bcv.vfs._version import Version

# SQLite takes the size from page 1 only when that is no more than the file's. With a size that never changes,
# a transaction cannot pair one version's size with another's pages. This one fits 32 bits at every page size.
_HUGE_SIZE = (1 << 47) - (1 << 16)
_FIND_HANDLE = 0x62637600
_READ_WRITE = apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE

connections: "weakref.WeakValueDictionary[int, apsw.Connection]" = weakref.WeakValueDictionary()
"""Open connections by their C pointer, which is all that SQLite tells a file of its owner."""


class Users:
    """The handles open on one container, and what they have read.

    Closing takes no lock, because the garbage collector can close a connection while any lock is held.
    """

    def __init__(self, on_change: Callable[[], None] = lambda: None) -> None:
        self.handles: set[Handle] = set()
        self.prefetches: list[str] = []
        self.on_change = on_change
        self._past_reads = self._past_misses = 0

    def leave(self, handle: "Handle") -> None:
        self.handles.discard(handle)
        self._past_reads += handle.reads
        self._past_misses += handle.caller.misses
        self.on_change()

    def of(self, name: str) -> list["Handle"]:
        return [handle for handle in list(self.handles) if handle.name == name]

    def hits_and_misses(self) -> tuple[int, int]:
        handles = list(self.handles)
        misses = self._past_misses + sum(handle.caller.misses for handle in handles)
        return max(0, self._past_reads + sum(handle.reads for handle in handles) - misses), misses

    def activity(self) -> dict[str, tuple[int, int, int]]:
        """For each database in use: its connections, prefetches and transactions."""
        handles, prefetches = list(self.handles), Counter(self.prefetches)
        opened = Counter(handle.name for handle in handles)
        busy = Counter(handle.name for handle in handles if handle.in_transaction())
        return {name: (opened[name], prefetches[name], busy[name]) for name in opened | prefetches}

    def disable(self, error: Callable[[], Error]) -> None:
        for handle in list(self.handles):
            handle.disable(error)


class Handle:
    """A connection's main file. It reads one version, and moves on only when SQLite has dropped its pages."""

    def __init__(self, name: str, version: Version, users: Users | None) -> None:
        self.name = name
        self.caller = Caller()
        self.reads = 0
        self.on_pragma: Callable[[Handle, str, str | None], str | None] | None = None
        self.path = ""
        self.owner: Any = None
        self.uploads_on_commit = False
        self._users = users
        self._connection_pointer = 0
        self._adopt(version)
        if users:
            users.handles.add(self)

    def _adopt(self, version: Version) -> None:
        self._shortcuts: Shortcuts = version.shortcuts
        self._shift, self._mask = version.block_size.bit_length() - 1, version.block_size - 1
        self._version = version

    def xRead(self, amount: int, offset: int) -> Any:
        # The hot path: no lock and no call.
        self.reads += 1
        if offset < 512:
            return self._read_first_page(amount, offset)
        try:
            start = offset & self._mask
            return self._shortcuts[offset >> self._shift][start : start + amount]  # type: ignore[index]
        except (TypeError, IndexError):
            pass
        try:
            return self._version.read(offset, amount, self.caller)
        except KeyboardInterrupt:
            # integrity_check takes a failed read for one more finding, and would go on to wait for the next.
            if connection := self.connection():
                connection.interrupt()
            raise

    def _read_first_page(self, amount: int, offset: int) -> bytes | bytearray:
        return self._version.first_page(offset + amount, self.caller)[offset : offset + amount]

    def xFileControl(self, op: int, pointer: int) -> bool:
        if op == apsw.SQLITE_FCNTL_PRAGMA and self.on_pragma:
            pragma = apsw.VFSFcntlPragma(pointer)
            if (result := self.on_pragma(self, pragma.name.lower(), pragma.value)) is None:
                return False
            pragma.result = result
        elif op == apsw.SQLITE_FCNTL_PDB:
            self._connection_pointer = ctypes.c_void_p.from_address(pointer).value or 0
        elif op == _FIND_HANDLE:
            ctypes.cast(pointer, ctypes.POINTER(ctypes.py_object))[0].append(self)
        else:
            return False
        return True

    def xClose(self) -> None:
        if users := self._users:
            self._users = None
            users.leave(self)

    def connection(self) -> apsw.Connection | None:
        return connections.get(self._connection_pointer)

    def in_transaction(self) -> bool:
        if connection := self.connection():
            try:
                schemas = [name for name in connection.db_names() if connection.db_filename(name) == self.path]
                return any(connection.txn_state(schema) != apsw.SQLITE_TXN_NONE for schema in schemas)
            except apsw.ThreadingViolationError:
                return True
            except apsw.ConnectionClosedError:
                pass
        return False

    def reshape(self, pragma: str, value: str) -> None:
        """Apply `page_size` or `auto_vacuum`, if this is a new database that can still take them."""

    def disable(self, error: Callable[[], Error]) -> None:
        """Fail from now on. Done by shadowing methods, so that the hot paths need no test."""
        _disable(self, error, "xRead", "xWrite", "xSync", "xFileSize", "on_pragma")


def find_handle(connection: apsw.Connection, schema: str) -> Handle | None:
    found: list[Handle] = []
    reference = ctypes.py_object(found)
    with suppress(apsw.SQLError):
        connection.file_control(schema, _FIND_HANDLE, ctypes.addressof(reference))
    return found[0] if found else None


class Writable(Protocol):
    @property
    def version(self) -> Version: ...

    @property
    def path(self) -> Path:
        """An empty local file, which lends SQLite its locks and shared memory."""

    def reshape(self, pragma: str, value: str) -> None: ...

    def check_files(self) -> None:
        """Raise unless opening `path` and its WAL would give the files that other connections have."""


class WalModeHandle(Handle, apsw.VFSFile):
    """Python never sees a WAL transaction begin. But once SQLite has dropped its cache, the first thing it reads
    is page 1, from this file or from the WAL, and that is when the handle moves to the current version.
    """

    def __init__(self, name: str, database: Writable, users: Users | None) -> None:
        database.check_files()
        # unix-excl keeps the wal-index in the heap, provided that the file is opened for writing.
        apsw.VFSFile.__init__(self, "unix-excl", str(database.path), [_READ_WRITE | apsw.SQLITE_OPEN_MAIN_DB, 0])
        self.database = database
        self.wal: weakref.ref[WalFile] | None = None
        self.on_lock: Callable[[WalModeHandle], None] = lambda handle: None
        Handle.__init__(self, name, database.version, users)

    def catch_up(self) -> None:
        if self._version is not self.database.version:
            self._adopt(self.database.version)

    def _read_first_page(self, amount: int, offset: int) -> bytes | bytearray:
        self.catch_up()
        page = self._version.first_page(offset + amount, self.caller)
        page[18:20] = b"\2\2"
        return page[offset : offset + amount]

    def xWrite(self, data: Any, offset: int) -> None:
        # Only checkpoints write, and they are for the current version whatever this handle last read.
        self.database.version.write(data, offset)

    def xSync(self, flags: int) -> None:
        self.database.version.overlay.sync()

    def xTruncate(self, newsize: int) -> None:
        """The size is taken from page 1: what SQLite names here may be the huge one."""

    def xFileSize(self) -> int:
        self.caller.misses_in_transaction = 0
        return _HUGE_SIZE

    def xLock(self, level: int) -> None:
        if level > apsw.SQLITE_LOCK_SHARED:
            # With more, SQLite would leave WAL mode, or checkpoint and delete the WAL as it closes.
            raise apsw.BusyError("a cloud database cannot be locked exclusively")
        apsw.VFSFile.xLock(self, level)
        self.on_lock(self)

    def xClose(self) -> None:
        apsw.VFSFile.xClose(self)
        Handle.xClose(self)

    def reshape(self, pragma: str, value: str) -> None:
        self.database.reshape(pragma, value)

    def disable(self, error: Callable[[], Error]) -> None:
        super().disable(error)
        if wal := self.wal and self.wal():
            _disable(wal, error, "xRead", "xWrite", "xSync", "xTruncate")


class WalFile(apsw.VFSFile):
    def __init__(self, main: WalModeHandle) -> None:
        main.database.check_files()
        super().__init__("unix", f"{main.database.path}-wal", [_READ_WRITE | apsw.SQLITE_OPEN_WAL, 0])
        self._main = main
        main.wal = weakref.ref(self)

    def xRead(self, amount: int, offset: int) -> bytes:
        self._main.catch_up()
        return apsw.VFSFile.xRead(self, amount, offset)


class ReadOnlyHandle(Handle):
    """Shown to SQLite in rollback mode, where every transaction starts with `xLock` and a look at the change
    counter. So it needs no local files, and moves to a new version between any two transactions.
    """

    def __init__(self, name: str, newest: Callable[[], Version], users: Users | None) -> None:
        self._newest = newest
        self._stamp: bytes | None = None
        self._size = 0
        self._locked = False
        super().__init__(name, newest(), users)

    def xLock(self, level: int) -> None:
        self.caller.misses_in_transaction = 0
        if (version := self._newest()) is not self._version:
            self._stamp = None
            self._adopt(version)
        self._locked = True

    def in_transaction(self) -> bool:
        return self._locked

    def _read_first_page(self, amount: int, offset: int) -> bytes | bytearray:
        if offset == 24 and amount == 16 and self._stamp:
            self.reads -= 1
            return self._stamp
        page = self._version.first_page(max(offset + amount, _pages.HEADER_SIZE), self.caller)
        page[18:20] = b"\1\1"
        # WAL-mode writers leave the counter alone, so it cannot be what tells versions apart.
        page[24:28] = page[92:96] = self._stamp[:4] if self._stamp else os.urandom(4)
        self._size = _pages.stated_size(bytes(page[: _pages.HEADER_SIZE])) or 0
        self._stamp = bytes(page[24:40])
        return page[offset : offset + amount]

    def xFileSize(self) -> int:
        if not self._stamp:
            self._read_first_page(_pages.HEADER_SIZE, 0)
        return self._size

    def xUnlock(self, level: int) -> None:
        self._locked = level > 0

    def xCheckReservedLock(self) -> bool:
        return False

    def xDeviceCharacteristics(self) -> int:
        return 0

    def xSectorSize(self) -> int:
        return 4096

    def xWrite(self, data: bytes, offset: int) -> None:
        raise ReadOnlyError(f"{self.path} is read-only")

    def xSync(self, flags: int) -> None:
        pass

    def xTruncate(self, newsize: int) -> None:
        raise ReadOnlyError(f"{self.path} is read-only")


def _disable(file: object, error: Callable[[], Error], *methods: str) -> None:
    def fail(*_: object) -> NoReturn:
        raise error()

    for method in methods:
        setattr(file, method, fail)
