"""One database's local files, and the moments at which its connections are moved to another version.

Every change of origin follows one order: take SQLite's locks, record the change durably, then let connections
see it. A crash before the record leaves the old state whole, and one after it the new.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bcv import _pages
from bcv._disk import make_folder, sync_path
from bcv._errors import DiskError, Error, InputError, disk_errors
from bcv._manifest import Layout
from bcv._publish import Attempt
from bcv.vfs._keeper import Keeper
from bcv.vfs._overlay import Overlay
from bcv.vfs._reader import Reader
from bcv.vfs._signals import uninterrupted
from bcv.vfs._state import Kind, Local
from bcv.vfs._version import Absent, Lost, Version, cookie_shift_after
from bcv.vfs._wal_index import ALL_READERS, CHECKPOINTER, WAL_READERS, WRITER, LockTimeout, WalIndex

DEFAULT_PAGE_SIZE = 4096
_WAL_HEADER_SIZE = 32
_SMALLEST_HUGE_PAGE_COUNT = (1 << 31) - 1
_ATTEMPTS_KEPT = 16


@dataclass(frozen=True)
class Site:
    """What a database needs from its container."""

    folder: Path
    reader: Callable[[Layout], Reader]
    save: Callable[[Local], None]
    reshape: Callable[["Database", str, str], None]


class Database:
    """Hold `turn` to call a method that takes a deadline."""

    def __init__(self, site: Site, local: Local) -> None:
        self.local = local
        self.path = site.folder / local.stem
        self.pins = 0
        self.turn = threading.RLock()
        self.is_open = False
        self.version: Version = Absent(self.name)
        self._site = site
        self._wal = Path(f"{self.path}-wal")

    @property
    def name(self) -> str:
        return self.local.name

    def open(self) -> None:
        if self.is_open:
            return
        with disk_errors(f"open the local files of {self.name!r} in {self._site.folder}"):
            make_folder(self._site.folder)
            if self.local.void_salt and self._wal_salt() == self.local.void_salt:
                self._empty_wal()
            # A new file, because a connection of a closed VFS may still hold locks on the old one.
            self.path.unlink(missing_ok=True)
            self.path.touch()
            self._wal.touch()
            self._inodes = self._find_inodes()
            self._remove_files(keep=self.local.overlay)
        self.version = self._version_of(self.local, self.overlay(self.local), 0)
        self._keeper = Keeper(self)
        self.is_open = True

    def repair(self, deadline: float) -> None:
        """Finish a checkpoint that power loss cut short in page 1: SQLite reads that before it opens the WAL."""
        if self.is_torn():
            self._keeper.checkpoint(deadline)

    def is_torn(self) -> bool:
        overlay = self.version.overlay
        return bool(overlay.sectors.get(0, 0) & 1) and _pages.page_size(overlay.read(0, _pages.HEADER_SIZE)) is None

    def check_files(self) -> None:
        # A connection on new files would share neither locks nor commits with those on the old ones.
        with suppress(OSError):
            if self._find_inodes() == self._inodes:
                return
        raise DiskError(
            f"the files of {self.name!r} in {self._site.folder} were deleted while in use; "
            "upload or save its changes now, then close the VFS and open it again"
        )

    def release_locks(self) -> None:
        if self.is_open:
            self._keeper.index.release()

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._keeper.close()
            self.version = Absent(self.name)

    def disable(self, error: Callable[[], Error]) -> None:
        if self.is_open:
            self._keeper.disable(error)

    def remove(self) -> None:
        """Delete the files of a database that has nothing to lose."""
        self.close()
        with disk_errors(f"remove the local files of {self.name!r}"):
            self._remove_files(keep=None)

    def overlay(self, local: Local) -> Overlay:
        return Overlay(Path(f"{self.path}.{local.overlay}"), local.block_size)

    def wal_has_commits(self) -> bool:
        """Errs towards True until some connection has read the WAL."""
        if self.is_open and (header := self._keeper.index.header()):
            return header.frames > 0
        with suppress(FileNotFoundError):
            return self._wal.stat().st_size > _WAL_HEADER_SIZE and self._wal_salt() != self.local.void_salt
        return False

    def has_changes(self) -> bool:
        """Whether there is anything to lose. A new database that was never written to has nothing."""
        if self.local.kind in (Kind.COPIED, Kind.DELETED) or isinstance(self.version, Lost) or self.wal_has_commits():
            return True
        # The WAL first: a checkpoint moves changes from there to here.
        return bool(self.version.overlay.sectors) and self._blank_shape() is None

    def read_wal(self, deadline: float) -> None:
        """Make `has_changes` exact. A crash can leave a WAL that holds no whole commit."""
        if self._keeper.index.header() is None and self.wal_has_commits():
            with suppress(Error):
                self._keeper.read_wal(deadline)

    def move_to(self, target: Layout | None, deadline: float, *, discard: bool = False) -> bool:
        """Show connections `target`, or that the database is gone. False if that would lose local changes."""
        kind = Kind.STORED if target else Kind.ABSENT
        size = target.block_size if target else self.local.block_size
        return self._swap(
            replace(self.local, kind=kind, origin=target, block_size=size, attempts=()), deadline, discard
        )

    def mark_deleted(self, deadline: float) -> None:
        # An upload that seemed to fail may have stored it, even if it is new.
        if self.local.base or self.local.attempts:
            self._swap(replace(self.local, kind=Kind.DELETED, origin=self.local.base), deadline, discard=True)
        else:
            self.move_to(None, deadline, discard=True)

    def start_blank(self, page_size: int, auto_vacuum: int, deadline: float) -> None:
        page = _pages.empty_database(page_size, auto_vacuum)
        blank = replace(self.local, kind=Kind.NEW, origin=None)
        self._swap(blank, deadline, discard=False, fill=lambda overlay: overlay.write(page, 0))

    def start_as_copy(self, source: "Database", deadline: float) -> None:
        """`source` must be frozen."""
        copy = replace(self.local, kind=Kind.COPIED, origin=source.local.origin, block_size=source.local.block_size)
        self._swap(copy, deadline, discard=False, fill=source.version.overlay.copy_to)

    def reshape(self, pragma: str, value: str) -> None:
        self._site.reshape(self, pragma, value)

    def reshape_if_blank(self, pragma: str, value: str, deadline: float) -> None:
        """SQLite takes these pragmas only before page 1 exists, and ours exists from the start."""
        if self.local.attempts or self.wal_has_commits() or (shape := self._blank_shape()) is None:
            return
        page_size, auto_vacuum = shape
        if pragma == "auto_vacuum":
            auto_vacuum = {"1": 1, "full": 1, "2": 2, "incremental": 2}.get(value.lower(), 0)
        elif value in (str(1 << bits) for bits in range(9, 17)):
            page_size = int(value)
        if (page_size, auto_vacuum) != shape:
            self.start_blank(page_size, auto_vacuum, deadline)

    @contextmanager
    def frozen(self, deadline: float) -> Iterator[Version]:
        """Hold the version still, with every commit so far in it. Later commits wait in the WAL."""
        index = self._keeper.index
        if isinstance(self.version, Lost):
            raise self.version.error()
        while True:
            if self.wal_has_commits():
                self._keeper.checkpoint(deadline)
            elif index.header() is None:
                # A connection that had to build the wal-index would wait for the checkpointer's lock until we end.
                with index.holding([WRITER], deadline):
                    if index.header() is None:
                        index.announce_empty()
            with index.holding([CHECKPOINTER], deadline):
                # Another connection may have copied a part of newer commits since our checkpoint let go.
                if not index.checkpoint_begun():
                    yield self.version
                    return
            if time.monotonic() >= deadline:
                raise LockTimeout

    def note_attempt(self, attempt: Attempt) -> None:
        """Before the manifest is written, so that a restart can recognise the upload as its own."""
        self.version.overlay.sync()
        self._sync_wal()
        attempts = (*self.local.attempts[1 - _ATTEMPTS_KEPT :], (attempt, self.version.overlay.mark()))
        with uninterrupted():
            self._record(replace(self.local, attempts=attempts))

    def uploaded_as(self, layout: Layout) -> None:
        """The frozen version is now in the store."""
        # An emptied WAL that power loss brought back would look like changes that were never sent.
        self._sync_wal()
        stored = replace(self.local, kind=Kind.STORED, origin=layout, block_size=layout.block_size, attempts=())
        self._rebase(replace(stored, overlay=stored.overlay + 1))

    def adopt_attempt(self, layout: Layout, mark: int, deadline: float) -> None:
        """An upload that seemed to fail did take effect."""
        if self.local.kind is Kind.DELETED:
            with uninterrupted():
                return self._record(replace(self.local, origin=layout, attempts=()))
        with self._keeper.index.holding([CHECKPOINTER], deadline):
            if self.version.overlay.mark() == mark:
                self.uploaded_as(layout)
            else:
                # The overlay holds what was uploaded and more, so it gives the same content over either origin.
                self._rebase(replace(self.local, kind=Kind.STORED, origin=layout, attempts=()))

    def _rebase(self, local: Local) -> None:
        assert local.origin is not None
        old = self.version.overlay
        overlay = old if local.overlay == self.local.overlay else self._fresh_overlay(local)
        reader = self._site.reader(local.origin)
        with uninterrupted():
            self._record(local)
            self.version.rebase(reader, overlay)
        if overlay is not old:
            old.remove()

    def _swap(
        self, local: Local, deadline: float, discard: bool, fill: Callable[[Overlay], None] | None = None
    ) -> bool:
        if not self.is_open:
            raise InputError("the container has been detached, or its VFS closed")
        index, old = self._keeper.index, self.version
        with ExitStack() as locks:
            locks.enter_context(index.holding([CHECKPOINTER, WRITER], deadline))
            changed = self.has_changes()
            if changed and not discard:
                return False
            locks.enter_context(index.holding(readers := _readers_in_the_way(index, changed), deadline))
            self._sync_wal()
            local = replace(local, overlay=self.local.overlay + 1, void_salt=self._wal_salt())
            overlay = self._fresh_overlay(local)
            if fill:
                fill(overlay)
                overlay.sync()
            shift = 0 if fill else cookie_shift_after(old, local.origin, discarded=changed)
            version = self._version_of(local, overlay, shift)
            with uninterrupted():
                self._record(local)
                # The version before the header: whoever sees the new header must find the new version.
                self.version = version
                if readers:
                    index.forget_frames()
                index.announce_empty()
            with disk_errors(f"discard the local changes of {self.name!r}"):
                self._empty_wal()
                old.overlay.remove()
        return True

    def _record(self, local: Local) -> None:
        try:
            self._site.save(local)
        except DiskError:
            # If only its sync failed, a restart could still find it, and lay later commits over the wrong origin.
            with suppress(Error):
                self._site.save(self.local)
            raise
        self.local = local

    def _fresh_overlay(self, local: Local) -> Overlay:
        # An earlier try that failed before its record may have left files of this number.
        with disk_errors(f"remove old local files of {self.name!r}"):
            self._unlink([Path(f"{self.path}.{local.overlay}.{kind}") for kind in ("pages", "log")])
        return self.overlay(local)

    def _version_of(self, local: Local, overlay: Overlay, cookie_shift: int) -> Version:
        if local.kind in (Kind.ABSENT, Kind.DELETED):
            return Absent(self.name)
        if overlay.is_lost or not (local.origin or overlay.sectors):
            return Lost(self.name)
        reader = self._site.reader(local.origin) if local.origin else None
        return Version(local.block_size, reader, overlay, cookie_shift=cookie_shift)

    def _blank_shape(self) -> tuple[int, int] | None:
        """The page size and auto-vacuum mode, if this is a new database that still is as it was made."""
        overlay = self.version.overlay
        if self.local.kind is not Kind.NEW or not overlay.sectors:
            return None
        header = overlay.read(0, _pages.HEADER_SIZE)
        page_size, auto_vacuum = _pages.page_size(header) or DEFAULT_PAGE_SIZE, bool(header[55]) + bool(header[67])
        is_blank = overlay.read(0, page_size) == _pages.empty_database(page_size, auto_vacuum)
        return (page_size, auto_vacuum) if is_blank else None

    def _wal_salt(self) -> bytes:
        with suppress(FileNotFoundError), self._wal.open("rb") as wal:
            return wal.read(24)[16:]
        return b""

    def _sync_wal(self) -> None:
        with disk_errors(f"sync the WAL of {self.name!r}"), suppress(FileNotFoundError):
            sync_path(self._wal)

    def _empty_wal(self) -> None:
        with suppress(FileNotFoundError):
            if self._wal.stat().st_size:
                os.truncate(self._wal, 0)
                sync_path(self._wal)

    def _remove_files(self, keep: int | None) -> None:
        kept = () if keep is None else (self.path.name, self._wal.name)
        found = [path for path in self._site.folder.glob(f"{self.path.name}*") if path.name not in kept]
        self._unlink([path for path in found if not path.name.startswith(f"{self.path.name}.{keep}.")])

    def _unlink(self, paths: list[Path]) -> None:
        held_data = False
        for path in paths:
            with suppress(FileNotFoundError):
                held_data |= path.stat().st_size > 0
                path.unlink()
        if held_data:
            # Power loss must not bring back an overlay whose number has been given to another.
            sync_path(self._site.folder)

    def _find_inodes(self) -> tuple[int, int]:
        return self.path.stat().st_ino, self._wal.stat().st_ino


def _readers_in_the_way(index: WalIndex, discards_changes: bool) -> tuple[int, ...]:
    header = index.header()
    # A VACUUM leaves a true page count in the header. A reader that has just taken it would meet the new page 1,
    # find the two at odds, and call the database malformed.
    if header and 0 < header.pages < _SMALLEST_HUGE_PAGE_COUNT:
        return ALL_READERS
    return WAL_READERS if discards_changes else ()
