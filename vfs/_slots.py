"""The cache behind `connect`. Clean blocks are shared; unsent changes need a directory with one owner.

So each database has numbered slots, and a process takes one that is free, by choice one that a crash left with
changes in it. Connections in one process share their slot, and see each other's commits.
"""

import itertools
import os
import secrets
import threading
from contextlib import suppress
from pathlib import Path

import platformdirs

from bcv import _keys
from bcv._container import Container
from bcv._errors import BusyError
from bcv.vfs._directory import Directory
from bcv.vfs._vfs import VFS

_taken: dict[Path, "Slot"] = {}
_lock = threading.Lock()


class Slot:
    def __init__(self, home: Path, vfs: VFS, alias: str) -> None:
        self.vfs = vfs
        self.alias = alias
        self._home = home
        self._users = 0

    def attach(self, box: Container) -> bool:
        """True if the container was not attached, so that its manifest is fresh."""
        identity = box._location.identity
        known = [a.alias for a in self.vfs._backend.attachments() if a.location.identity == identity]
        # A daemon may have it under a name of someone else's choosing.
        self.alias = known[0] if known else self.alias
        self.vfs.attach(box, self.alias, if_not_attached=True)
        return not known

    def release(self) -> None:
        with _lock:
            self._users -= 1
            if not self._users:
                del _taken[self._home]
                self.vfs.close()


def take(box: Container, name: str, cache_dir: Path | None, cache_size: int) -> Slot:
    root = Directory(platformdirs.user_cache_path("blockcachevfs") if cache_dir is None else cache_dir)
    identity = box._location.identity
    home = root.path / "slots" / f"{identity}-{_keys.name_hash(name)}"
    with _lock:
        if home not in _taken:
            root.prepare()
            vfs = VFS(root.path, _new_name()) if root.daemon.exists() else _free_slot(home, root, cache_size)
            _taken[home] = Slot(home, vfs, identity)
        _taken[home]._users += 1
        return _taken[home]


def _free_slot(home: Path, root: Directory, cache_size: int) -> VFS:
    with_changes = sorted(path for path in home.glob("*") if _has_changes(Directory(path)))
    candidates = itertools.chain(with_changes, (home / str(number) for number in itertools.count()))
    while True:
        with suppress(BusyError):
            return VFS(next(candidates), _new_name(), cache_size, _shared_blocks=root.blocks)


def _has_changes(directory: Directory) -> bool:
    with suppress(OSError):
        return any(path.stat().st_size for path in directory.changes.iterdir())
    return False


def _new_name() -> str:
    return f"bcv-{secrets.token_hex(8)}"


def _leave_slots_to_parent() -> None:
    global _lock
    _lock = threading.Lock()
    _taken.clear()


os.register_at_fork(after_in_child=_leave_slots_to_parent)
