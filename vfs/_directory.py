"""A cache directory: its layout, its format version, and the lock that gives it one owner."""

import fcntl
import os
import re
import secrets
import weakref
from pathlib import Path

from bcv._disk import make_folder, sync_path
from bcv._errors import BusyError, DamagedError, InputError, disk_errors

FORMAT_VERSION = 1
_FORMAT_LINE = re.compile(rb"blockcachevfs cache directory, format (\d{1,9})(?!\S)")
_held: "weakref.WeakSet[Directory]" = weakref.WeakSet()


class Directory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not os.fspath(path):
            raise InputError("the cache directory's path is empty")
        self.path = Path(path).expanduser().absolute()
        self.blocks = self.path / "blocks"
        self.changes = self.path / "changes"
        self.state = self.path / "state.db"
        self.daemon = self.path / "daemon.json"
        self.signal = self.path / "daemon.signal"
        self._lock = -1

    def prepare(self) -> None:
        """Create the directory, or check that this release can read it."""
        marker = self.path / "FORMAT"
        with disk_errors(f"use {self.path} as a cache directory"):
            if not marker.exists():
                # Eviction would delete whatever it found there.
                if self.blocks.is_dir() and not self.state.exists() and _holds_foreign_files(self.blocks):
                    raise InputError(f"{self.path} has a 'blocks' folder that is not ours; choose another directory")
                make_folder(self.path, 0o700)
                write_whole(marker, f"blockcachevfs cache directory, format {FORMAT_VERSION}\n".encode())
            with marker.open("rb") as file:
                check_format(file.read(200), self.path)

    def acquire(self) -> bool:
        """Become the directory's owner, unless it has one. The lock dies with the process."""
        with disk_errors(f"lock the cache directory {self.path}"):
            descriptor = os.open(self.path / "lock", os.O_RDONLY | os.O_CREAT, 0o644)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                return False
        self._lock = descriptor
        _held.add(self)
        return True

    def busy(self) -> BusyError:
        return BusyError(
            f"the cache directory {self.path} is in use by another VFS or daemon; give each its own, or run a daemon"
        )

    def release(self) -> None:
        if self._lock >= 0:
            # A child that is between fork and exec still has the descriptor, and would keep the lock for a moment.
            fcntl.flock(self._lock, fcntl.LOCK_UN)
            self._forget_lock()

    def _forget_lock(self) -> None:
        os.close(self._lock)
        self._lock = -1
        _held.discard(self)


def check_format(marker: bytes, path: Path) -> None:
    # A later format may say more after its number.
    if not (found := _FORMAT_LINE.match(marker)):
        raise DamagedError(f"{path} is not a cache directory: its FORMAT file is not ours")
    if int(found[1]) != FORMAT_VERSION:
        raise InputError(
            f"the cache directory {path} has format {int(found[1])}, and this release reads format {FORMAT_VERSION}; "
            "upgrade blockcachevfs. Nothing in it was changed"
        )


def write_whole(path: Path, data: bytes, mode: int = 0o644) -> None:
    partial = path.with_name(f"{path.name}.{secrets.token_hex(8)}")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    sync_path(path.parent)


def _holds_foreign_files(blocks: Path) -> bool:
    return not all(re.match(r"(s-)?[0-9a-f]{32}|partial-", name) for name in os.listdir(blocks))


def _leave_locks_to_parent() -> None:
    for directory in list(_held):
        directory._forget_lock()


os.register_at_fork(after_in_child=_leave_locks_to_parent)
