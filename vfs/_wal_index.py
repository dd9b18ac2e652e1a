"""The locks and the header of SQLite's wal-index (sqlite.org/walformat.html), reached through ctypes.

APSW does not show shared memory to Python, so this calls the methods of a private connection's file directly.
It installs no ctypes callback: those swallow Ctrl-C.
"""

import ctypes
import os
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import apsw

from bcv._errors import DiskError, InputError

WRITER, CHECKPOINTER = 0, 1
ALL_READERS = (3, 4, 5, 6, 7)
WAL_READERS = ALL_READERS[1:]
"""Holders of the first reader lock read only the database file."""

_SHM_MAP_SLOT, _SHM_LOCK_SLOT = 13, 14
_SHM_MAP = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_void_p)
_SHM_LOCK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_int)
_REGION_SIZE = 32768
_FORMAT = 3007000
_HEADER = struct.Struct("=III2BHII8s8s")
_HEADER_SIZE = 48
_BACKFILLED_AT, _ATTEMPTED_AT = 96, 128
_MARK_NOT_USED = 0xFFFFFFFF


class LockTimeout(Exception):
    """A connection held a lock past the deadline."""


class Header(NamedTuple):
    frames: int
    pages: int
    """The database's size as of the last commit, or 0."""


class WalIndex:
    def __init__(self, connection: apsw.Connection) -> None:
        self._file = ctypes.c_void_p()
        connection.file_control("main", apsw.SQLITE_FCNTL_FILE_POINTER, ctypes.addressof(self._file))
        methods = ctypes.cast(self._file, ctypes.POINTER(ctypes.POINTER(ctypes.c_void_p)))[0]
        self._map, self._lock = _SHM_MAP(methods[_SHM_MAP_SLOT]), _SHM_LOCK(methods[_SHM_LOCK_SLOT])
        self._holders: dict[int, object] = {}
        self._closed = False
        self._closing = threading.RLock()
        self._address()

    def close(self) -> None:
        """Before the connection closes, which frees the memory that this points to."""
        with self._closing:
            self._closed = True
            self._holders.clear()

    def _address(self) -> int:
        if self._closed:
            raise InputError("the VFS has been closed")
        address = ctypes.c_void_p()
        if self._map(self._file, 0, _REGION_SIZE, 1, ctypes.byref(address)) or not address.value:
            raise DiskError("SQLite could not map a database's wal-index")
        return address.value

    def header(self) -> Header | None:
        """None until a connection has read the WAL, and for a moment during each commit."""
        with self._closing:
            memory = ctypes.string_at(self._address(), 2 * _HEADER_SIZE)
        _, _, _, initialised, _, _, frames, pages, _, _ = _HEADER.unpack_from(memory)
        if not initialised or memory[:_HEADER_SIZE] != memory[_HEADER_SIZE:]:
            return None
        return Header(frames, pages)

    def checkpoint_begun(self) -> bool:
        """Whether any frame now in the WAL may have been copied to the database file."""
        return any(ctypes.string_at(self._address() + _ATTEMPTED_AT, 4))

    def announce_empty(self) -> None:
        """Say that the WAL is empty and that everything has changed. Hold the writer and checkpointer locks.

        The header is valid, with a random change counter. Were it zeroed, SQLite would rebuild it just as it was,
        and an idle connection would keep its stale pages.
        """
        fields = _HEADER.pack(_FORMAT, 0, int.from_bytes(os.urandom(4)), 1, 0, 0, 0, 0, bytes(8), os.urandom(8))
        first = second = 0
        for left, right in struct.iter_unpack("=II", fields):
            first = (first + left + second) & 0xFFFFFFFF
            second = (second + right + first) & 0xFFFFFFFF
        header, address = fields + struct.pack("=II", first, second), self._address()
        # Readers take the first copy and then the second, so it is written the other way round.
        ctypes.memmove(address + _HEADER_SIZE, header, _HEADER_SIZE)
        ctypes.memmove(address, header, _HEADER_SIZE)

    def forget_frames(self) -> None:
        """Reset the checkpoint's progress and the readers' marks. Hold the WAL readers' locks as well."""
        address = self._address()
        ctypes.memmove(address + _BACKFILLED_AT, struct.pack("=6I", 0, 0, 0, *[_MARK_NOT_USED] * 3), 24)
        ctypes.memmove(address + _ATTEMPTED_AT, bytes(4), 4)

    @contextmanager
    def holding(self, slots: Sequence[int], deadline: float) -> Iterator[None]:
        self._address()
        holder = object()
        try:
            # Each is kept while the next is awaited, or busy readers would never all be out at once.
            for slot in slots:
                pause, self._holders[slot] = 0.0002, holder
                while self._lock(self._file, slot, 1, apsw.SQLITE_SHM_LOCK | apsw.SQLITE_SHM_EXCLUSIVE):
                    if time.monotonic() >= deadline:
                        raise LockTimeout
                    time.sleep(pause)
                    pause = min(2 * pause, 0.002)
            yield
        finally:
            self.release(holder)

    def release(self, holder: object = None) -> None:
        """Let go of one holder's locks, or of all: Ctrl-C can keep a `with` from ending until it is collected."""
        for slot, owner in list(self._holders.items()):
            if holder in (None, owner):
                # SQLite skips a lock that was never got.
                self._lock(self._file, slot, 1, apsw.SQLITE_SHM_UNLOCK | apsw.SQLITE_SHM_EXCLUSIVE)
                del self._holders[slot]
