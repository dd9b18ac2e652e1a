"""Cache files mapped into memory, and the shortcuts to them that the hot read path uses."""

import ctypes
import mmap
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Container
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from bcv._errors import disk_errors
from bcv.vfs._cache import checked_content
from bcv.vfs._shelf import Shelf, View

Shortcuts: TypeAlias = list[View | None]
"""For each block of a version, its bytes if they can be read with no further check."""

_MOST_MAPPINGS = 8192

# Python's mmap holds a descriptor for each mapping, which would allow only a few hundred of them.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
_libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)


def map_file(path: str | Path) -> memoryview:
    """The file's bytes, mapped for as long as any slice of them is alive."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        size = os.fstat(descriptor).st_size
        address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
        if address == -1:
            return memoryview(os.read(descriptor, size))
    finally:
        os.close(descriptor)
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, _libc.munmap, address, size).atexit = False
    return memoryview(memory).cast("B").toreadonly()


class Mappings:
    """Reads through a shortcut leave no trace, so `age` takes all shortcuts away and use shows itself again."""

    def __init__(self, folder: Path, on_use: Callable[[str], None], trusted: Container[str] = ()) -> None:
        self.folder = folder
        self._on_use = on_use
        self._trusted = trusted
        self._views: OrderedDict[str, View] = OrderedDict()
        self._shortcuts: dict[str, list[tuple[Shortcuts, int]]] = {}
        self._shortcuts_made = 0
        self._inodes: dict[str, int] = {}
        self._in_use: set[str] = set()
        self.lock = threading.Lock()

    def mapped(self, name: str) -> View | None:
        view = self._views.get(name)
        if view is not None and name not in self._in_use:
            self.note_use(name)
        return view

    def load(self, name: str, shelf: Shelf, length: int) -> View | None:
        """Map the file, unless it is absent or torn."""
        with disk_errors(f"read the cache in {self.folder}"):
            try:
                # Before mapping it: if it is replaced in between, we err towards letting it go.
                inode = os.stat(f"{self.folder}/{name}").st_ino
                stored = map_file(f"{self.folder}/{name}")
            except FileNotFoundError:
                return None
        content = checked_content(name, stored, trusted=name in self._trusted)
        if content is None or len(view := shelf.unseal(content)) != length:
            return None
        with self.lock:
            self._views[name], self._inodes[name] = view, inode
            if len(self._views) > _MOST_MAPPINGS:
                self._drop(next(iter(self._views)))
        self.note_use(name)
        return view

    def note_use(self, name: str) -> None:
        if name not in self._in_use:
            with self.lock:
                self._in_use.add(name)
                if name in self._views:
                    self._views.move_to_end(name)
            self._on_use(name)

    def add_shortcut(self, name: str, shortcuts: Shortcuts, index: int) -> None:
        with self.lock:
            if name in self._views and shortcuts[index] is None:
                self._shortcuts_made += 1
                # Each poll leaves the old version's shortcuts here, and a cache that never fills never ages.
                if self._shortcuts_made > 2 * _MOST_MAPPINGS:
                    self._cut_all_shortcuts()
                self._shortcuts.setdefault(name, []).append((shortcuts, index))
                shortcuts[index] = self._views[name]

    def drop(self, name: str) -> None:
        with self.lock:
            self._drop(name)

    def drop_evicted(self) -> None:
        """Let go of what another process has evicted: an unlinked file keeps its disk space while it is mapped.

        One that was fetched again has its old name, so only the inode shows that ours is gone.
        """
        for name, inode in self._inodes.copy().items():
            with suppress(OSError):
                if os.stat(f"{self.folder}/{name}").st_ino == inode:
                    continue
            self.drop(name)

    def age(self) -> None:
        with self.lock:
            self._in_use.clear()
            self._cut_all_shortcuts()

    def clear(self) -> None:
        self.age()
        with self.lock:
            self._views.clear()
            self._inodes.clear()

    def _drop(self, name: str) -> None:
        self._views.pop(name, None)
        self._inodes.pop(name, None)
        self._in_use.discard(name)
        self._cut_shortcuts(name)

    def _cut_all_shortcuts(self) -> None:
        self._shortcuts_made = 0
        for name in list(self._shortcuts):
            self._cut_shortcuts(name)

    def _cut_shortcuts(self, name: str) -> None:
        for shortcuts, index in self._shortcuts.pop(name, ()):
            # The database may have shrunk since.
            with suppress(IndexError):
                shortcuts[index] = None
