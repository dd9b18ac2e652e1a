"""The folder of clean data: immutable files, of which the least recently used are evicted.

A file is written under a temporary name and renamed, and is never synced. It ends in a checksum instead, so one
that power loss has torn is noticed and fetched again. Any file may vanish at any time.
"""

import os
import secrets
import struct
import threading
import time
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from bcv._disk import write_at
from bcv._errors import disk_errors

_TRAILER = struct.Struct(">II")
_PARTIAL = "partial-"
_PARTIAL_ABANDONED_AFTER_SECONDS = 600


def checked_content(name: str, stored: memoryview, *, trusted: bool = False) -> memoryview | None:
    """A cache file's content without its trailer, or None if it is torn."""
    if len(stored) < _TRAILER.size:
        return None
    content = stored[: -_TRAILER.size]
    crc, name_crc = _TRAILER.unpack(stored[-_TRAILER.size :])
    return content if name_crc == zlib.crc32(name.encode()) and (trusted or crc == zlib.crc32(content)) else None


def read_cached(folder: Path, name: str) -> memoryview | None:
    try:
        return checked_content(name, memoryview((folder / name).read_bytes()))
    except OSError:
        return None


class Cache:
    """With `shared`, other processes fill the same folder, so it is counted again from time to time."""

    def __init__(self, folder: Path, capacity: int, *, shared: bool = False) -> None:
        self.folder = folder
        self.capacity = capacity
        self.written: set[str] = set()
        """Files that this process wrote, which power loss cannot have torn."""
        self.on_evict: Callable[[str], None] = lambda name: None
        self.on_ageing: Callable[[], None] = lambda: None
        """Called as the cache turns over, so that readers say again which files they use."""
        self._shared = shared
        self._sizes: OrderedDict[str, int] | None = None
        self._used = self._reserved = self._since_ageing = 0
        self._closed = False
        # Taken directly: a Condition's `with` is Python code, where Ctrl-C could leave the lock held.
        self._lock = threading.RLock()
        self._room = threading.Condition(self._lock)

    def has(self, name: str) -> bool:
        return os.access(f"{self.folder}/{name}", os.F_OK)

    def names(self) -> set[str]:
        try:
            return set(os.listdir(self.folder))
        except FileNotFoundError:
            return set()

    def used(self) -> int:
        with self._lock:
            self._count()
            return self._used

    def touch(self, names: Iterable[str]) -> None:
        for name in names:
            # The file's time carries recency across restarts and to other processes.
            with suppress(OSError):
                os.utime(f"{self.folder}/{name}", ns=(now := time.time_ns(), now))
            with self._lock:
                if self._sizes and name in self._sizes:
                    self._sizes.move_to_end(name)

    def put(self, name: str, content: bytes, crc: int | None = None) -> None:
        size = len(content) + _TRAILER.size
        trailer = _TRAILER.pack(zlib.crc32(content) if crc is None else crc, zlib.crc32(name.encode()))
        with disk_errors(f"write to the cache in {self.folder}"):
            if not self._reserve(size):
                return
            stored = False
            try:
                self._write(name, content, trailer)
                stored = True
            finally:
                self._release(name, size, stored)

    def remove(self, matches: Callable[[str], bool]) -> None:
        with self._lock:
            for name in filter(matches, self.names()):
                self._evict(name)

    def trim(self) -> None:
        """Come down to the capacity, which may be less than the last run's."""
        with self._lock:
            self._count()
            self._make_room(0)

    def close(self) -> None:
        """After this nothing more is written, so the folder can be removed or handed on."""
        with self._lock:
            self._closed = True
            self._room.wait_for(lambda: not self._reserved, timeout=10)

    def _write(self, name: str, content: bytes, trailer: bytes) -> None:
        partial = self.folder / f"{_PARTIAL}{secrets.token_hex(8)}"
        self.folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            write_at(descriptor, content, 0)
            write_at(descriptor, trailer, len(content))
            os.utime(descriptor, ns=(now := time.time_ns(), now))
            # Someone who empties the cache may take the partial file too.
            with suppress(FileNotFoundError):
                os.replace(partial, self.folder / name)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        finally:
            os.close(descriptor)

    def _reserve(self, size: int) -> bool:
        """Evict before writing, so that the folder never outgrows the capacity by more than one oversized file."""
        with self._lock:
            self._room.wait_for(lambda: not self._reserved or self._reserved + size <= self.capacity)
            if self._closed:
                return False
            self._since_ageing += size
            aged = self._since_ageing >= self.capacity // 16
            if self._sizes is None or (aged and self._shared):
                self._count()
            self._make_room(size)
            self._reserved += size
            if aged:
                self._since_ageing = 0
                self.on_ageing()
            return True

    def _release(self, name: str, size: int, stored: bool) -> None:
        with self._lock:
            self._reserved -= size
            if stored and self._sizes is not None:
                self._used += size - self._sizes.pop(name, 0)
                self._sizes[name] = size
                self.written.add(name)
            self._room.notify_all()

    def _make_room(self, size: int) -> None:
        while self._sizes and self._used + self._reserved + size > self.capacity:
            self._evict(next(iter(self._sizes)))

    def _evict(self, name: str) -> None:
        if self._sizes:
            self._used -= self._sizes.pop(name, 0)
        self.written.discard(name)
        (self.folder / name).unlink(missing_ok=True)
        self.on_evict(name)

    def _count(self) -> None:
        found = []
        with suppress(FileNotFoundError), os.scandir(self.folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    status = entry.stat()
                    if not entry.name.startswith(_PARTIAL):
                        found.append((status.st_mtime_ns, entry.name, status.st_size))
                    elif self._is_abandoned(status.st_mtime):
                        os.unlink(entry.path)
        sizes = OrderedDict((name, size) for _, name, size in sorted(found))
        for name in (self._sizes or {}).keys() - sizes.keys():
            self.written.discard(name)
            self.on_evict(name)
        self._sizes, self._used = sizes, sum(sizes.values())

    def _is_abandoned(self, modified: float) -> bool:
        if self._shared or self._reserved:
            return modified < time.time() - _PARTIAL_ABANDONED_AFTER_SECONDS
        return True
