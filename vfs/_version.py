"""A database as connections see it: a stored version, with any local pages laid over it."""

import random
import threading
from collections.abc import Callable

from bcv import _pages
from bcv._errors import DamagedError, Error, InputError, NotFoundError
from bcv._manifest import Layout
from bcv.vfs._mappings import Shortcuts
from bcv.vfs._overlay import Overlay
from bcv.vfs._reader import Caller, Reader

_LARGEST_PAGE = 65536


class Version:
    """A poll or a revert makes a new one. A checkpoint or an upload changes it in place, unseen by readers."""

    def __init__(self, block_size: int, reader: Reader | None, overlay: Overlay, *, cookie_shift: int = 0) -> None:
        self.block_size = block_size
        self.shortcuts: Shortcuts = [None] * (reader.count if reader else 0)
        self.cookie_shift = cookie_shift
        self._sources = reader, overlay
        self._pages_fit_blocks: bool | None = True if block_size >= _LARGEST_PAGE else None
        self._lock = threading.Lock()

    @property
    def reader(self) -> Reader | None:
        return self._sources[0]

    @property
    def overlay(self) -> Overlay:
        return self._sources[1]

    def read(self, offset: int, length: int, caller: Caller) -> bytes | memoryview:
        index, start = divmod(offset, self.block_size)
        if start + length > self.block_size:
            first = self.block_size - start
            edges = [offset, *range(offset + first, offset + length, self.block_size)]
            ends = [*edges[1:], offset + length]
            return b"".join(self.read(at, end - at, caller) for at, end in zip(edges, ends, strict=True))
        reader, overlay = sources = self._sources
        runs = list(overlay.runs(offset, length)) if index in overlay.sectors else None
        if runs and runs[0][1] == length:
            return overlay.read(offset, length)
        data = reader.read(index, start, length, caller) if reader and index < reader.count else bytes(length)
        if runs:
            patched = bytearray(data)
            for at, size in runs:
                patched[at - offset : at - offset + size] = overlay.read(at, size)
            return bytes(patched)
        if runs is None and reader and index < reader.count and self._pages_fit_blocks:
            with self._lock:
                if sources is self._sources and index not in overlay.sectors:
                    reader.add_shortcut(self.shortcuts, index)
        return data

    def first_page(self, length: int, caller: Caller) -> bytearray:
        """The start of page 1, with a page count that SQLite will trust."""
        with self._lock:
            reader, overlay = sources = self._sources
            shift = 0 if overlay.sectors.get(0, 0) & 1 else self.cookie_shift
        page = bytes(self.read(0, max(length, _pages.HEADER_SIZE), caller))
        page_size = _pages.page_size(page)
        if page_size is None:
            name = reader.layout.name if reader else "the database"
            raise DamagedError(f"{name!r} does not start with a SQLite header")
        # A shortcut would hand SQLite only the first part of a page that spans blocks.
        self._pages_fit_blocks = page_size <= self.block_size
        size = _pages.stated_size(page)
        if size is None:
            stored = reader.layout.size if reader else page_size
            last_block = bytes(self.read(stored - self.block_size, self.block_size, caller))
            page = _pages.with_size(page, _pages.size_without_padding(page, last_block, stored))
        elif reader and size > reader.layout.size and not overlay.sectors and sources is self._sources:
            raise DamagedError(f"the header of {reader.layout.name!r} claims more than its blocks hold")
        patched = bytearray(page)
        if shift:
            patched[40:44] = ((int.from_bytes(page[40:44]) + shift) % (1 << 31)).to_bytes(4)
        return patched

    def local_size(self) -> int | None:
        """The size in bytes if page 1 has been changed here. Needs no request."""
        overlay = self.overlay
        return _pages.stated_size(overlay.read(0, _pages.HEADER_SIZE)) if overlay.sectors.get(0, 0) & 1 else None

    def write(self, data: bytes, offset: int) -> None:
        with self._lock:
            self.overlay.write(data, offset)
            last = min((offset + len(data) - 1) // self.block_size + 1, len(self.shortcuts))
            for index in range(offset // self.block_size, last):
                self.shortcuts[index] = None

    def rebase(self, reader: Reader, overlay: Overlay) -> None:
        """Hold the same content in another way. In place: its writer will not be told to look for a new version."""
        assert reader.layout.block_size == self.block_size
        with self._lock:
            if overlay is not self.overlay and self.overlay.sectors.get(0, 0) & 1:
                self.cookie_shift = 0
            self.shortcuts[:] = [None] * reader.count
            self._sources = reader, overlay


class _Unreadable(Version):
    def __init__(self, error: Callable[[], Error]) -> None:
        super().__init__(_LARGEST_PAGE, None, Overlay(None, _LARGEST_PAGE))
        self.error = error

    def read(self, offset: int, length: int, caller: Caller) -> bytes:
        raise self.error()

    def write(self, data: bytes, offset: int) -> None:
        raise self.error()


class Absent(_Unreadable):
    """Stands in for a database that no longer exists, for the connections that are still open on it."""

    def __init__(self, name: str) -> None:
        super().__init__(lambda: NotFoundError(f"the database {name!r} no longer exists"))


class Lost(_Unreadable):
    """Stands in for a database whose local pages are gone, so that what is left is neither read nor uploaded."""

    def __init__(self, name: str) -> None:
        message = f"a file that held unsent changes of {name!r} was deleted from the cache directory; revert them"
        super().__init__(lambda: DamagedError(message))


def cookie_shift_after(old: Version, new: Layout | None, *, discarded: bool = False) -> int:
    """SQLite rereads the schema only when its cookie changes, and an unrelated version may have the same one.

    So where `new` does not descend from `old`, the cookie that connections see is moved by a random amount.
    """
    before = old.reader.layout if old.reader else None
    descends = before and new and (before == new or (before.id == new.id and before.version < new.version))
    return old.cookie_shift if descends and not discarded else random.SystemRandom().randrange(1 << 16, 1 << 30)


class Frozen:
    """The bytes of a version that no checkpoint is changing, padded with zeros."""

    def __init__(self, version: Version, client: str) -> None:
        self._version = version
        self._thawed = False
        self._caller = Caller(client, in_bulk=True)
        header = bytes(version.first_page(_pages.HEADER_SIZE, Caller(client)))
        self.page_size = _pages.page_size(header) or 0
        self.size = _pages.stated_size(header) or 0

    def read(self, offset: int, length: int) -> bytes:
        used = max(0, min(length, self.size - offset))
        data = bytes(self._version.read(offset, used, self._caller) if used else b"").ljust(length, b"\0")
        if self._thawed:
            raise InputError("the upload was abandoned")
        return data

    def thaw(self) -> None:
        """Ctrl-C leaves threads behind, which must not pass off a later checkpoint's pages as this version's."""
        self._thawed = True


class Empty(Version):
    """A database with no tables, for connections that want only the virtual tables."""

    def __init__(self) -> None:
        super().__init__(_LARGEST_PAGE, None, Overlay(None, _LARGEST_PAGE))

    def read(self, offset: int, length: int, caller: Caller) -> bytes:
        return _pages.empty_database(4096, 0)[offset : offset + length].ljust(length, b"\0")
