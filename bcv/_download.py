"""Writes a database to a local file, whole or not at all."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import apsw

from bcv import _pages
from bcv._disk import sync_path, write_at
from bcv._errors import BusyError, DamagedError, DiskError, InputError, disk_errors
from bcv._manifest import Layout
from bcv._objects import read_block, read_hints
from bcv._parallel import in_background, run_all, transfers_at_once
from bcv._publish import Progress, Tally
from bcv._remote import Remote

_SIDECARS = ("-wal", "-shm", "-journal")


def download(remote: Remote, layout: Layout, path: Path, *, requests: int, progress: Progress | None = None) -> None:
    remote = remote.labelled(f"download {layout.name}")
    hints = in_background(lambda: read_hints(remote, layout.name))

    def fetch(index: int) -> bytes:
        return read_block(remote, layout.name, layout.block_id(index), layout.block_size, hints.result).data

    write_database(path, fetch, layout.count, layout.block_size, requests=requests, progress=progress)


def write_database(
    path: Path, block: Callable[[int], bytes], count: int, block_size: int, *, requests: int, progress: Progress | None
) -> None:
    tally = Tally(progress, count * block_size)
    with _replacing(path) as (partial, descriptor):

        def copy_block(index: int) -> None:
            data = block(index)
            # A descriptor of its own: after Ctrl-C this thread may outlive the shared one, whose number is reused.
            with disk_errors(f"write {path}"), open(partial, "r+b", buffering=0) as file:
                write_at(file.fileno(), data, index * block_size)
                if hasattr(os, "posix_fadvise"):
                    # Starts the write-back now, so that the final sync has little left to wait for.
                    os.posix_fadvise(file.fileno(), index * block_size, block_size, os.POSIX_FADV_DONTNEED)
            tally.add(block_size)

        run_all(copy_block, range(count), transfers_at_once(requests, block_size))
        if count:
            _trim(descriptor, count * block_size, block_size)


def _trim(descriptor: int, padded_size: int, block_size: int) -> None:
    header = os.pread(descriptor, _pages.HEADER_SIZE, 0)
    if _pages.page_size(header) is None:
        raise DamagedError("the stored blocks do not start with a SQLite header")
    size = _pages.stated_size(header) or _pages.size_without_padding(
        header, os.pread(descriptor, block_size, padded_size - block_size), padded_size
    )
    if size > padded_size:
        raise DamagedError(f"the database's header says {size} bytes, but its blocks hold only {padded_size}")
    os.ftruncate(descriptor, size)


@contextmanager
def _replacing(path: Path) -> Iterator[tuple[Path, int]]:
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; name the file to write")
    partial = path.with_name(f".bcv-download-{secrets.token_hex(8)}")
    with disk_errors(f"write {path}"):
        descriptor = os.open(partial, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            if path.exists():
                os.fchmod(descriptor, path.stat().st_mode & 0o777 | 0o600)
            yield partial, descriptor
            os.fsync(descriptor)
            _retire_sidecars(path)
            os.replace(partial, path)
            sync_path(path.parent)
        finally:
            os.close(descriptor)
            partial.unlink(missing_ok=True)


def _retire_sidecars(path: Path) -> None:
    """SQLite would replay an old -wal or -journal over the new file, and corrupt it."""
    sidecars = [Path(f"{path}{suffix}") for suffix in _SIDECARS]
    if not any(sidecar.exists() for sidecar in sidecars):
        return
    # Fold them into the old file first, so that a crash before the rename leaves that whole.
    with (
        suppress(apsw.CantOpenError, apsw.NotADBError, apsw.CorruptError),
        closing(apsw.Connection(str(path), apsw.SQLITE_OPEN_READWRITE)) as old,
    ):
        try:
            old.execute("PRAGMA locking_mode=EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT").fetchall()
        except apsw.BusyError:
            raise BusyError(f"{path} is open in another connection; close it, or write to another file") from None
        except (apsw.ReadOnlyError, apsw.IOError, apsw.FullError) as error:
            raise DiskError(f"cannot fold the -wal or -journal of {path} into it: {error}") from None
    for sidecar in sidecars:
        sidecar.unlink(missing_ok=True)
    sync_path(path.parent)
