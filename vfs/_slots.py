"""The cache behind `connect`. Clean blocks are shared; unsent changes need a directory with one owner.

So each database has numbered slots, and a process takes one that is free. A writer prefers one that a crash left
with changes in it, and a reader leaves those to the writers. Connections in one process share their slot, and see
each other's commits.
"""

import itertools
import os
import secrets
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

from bcv import _keys
from bcv._container import Container, StrPath
from bcv._errors import BusyError, ConflictError, Error, UnavailableError
from bcv._objects import Head, read_head
from bcv.vfs._alerts import alert
from bcv.vfs._credentials import remote_of
from bcv.vfs._directory import Directory
from bcv.vfs._local import LocalBackend
from bcv.vfs._state import Attachment
from bcv.vfs._vfs import VFS

_taken: dict[Path, "Slot"] = {}
_lock = threading.Lock()


class Slot:
    def __init__(self, home: "Home", vfs: VFS) -> None:
        self.vfs = vfs
        self.alias = home.identity
        self.writers = 0
        self.commits = 0
        self.counting = threading.Lock()
        """Held to count a commit just before it happens, so whoever holds it keeps commits out."""
        self.write_turn = threading.Lock()
        """Held by a SQLAlchemy connection from its first write until that is uploaded."""
        self._key = home.path
        self._users = 0
        self._box: Container | None = None

    def count_commit(self) -> None:
        with self.counting:
            self.commits += 1

    def attach_newest(self, box: Container, head: Head | None) -> None:
        """`head` is a manifest that has just been read, if there is one."""
        identity = box._location.identity
        backend = self.vfs._backend
        # A daemon may have it under a name of someone else's choosing.
        known = next((a for a in backend.attachments() if a.location.identity == identity), None)
        if known is None and isinstance(backend, LocalBackend):
            attachment = Attachment(self.alias, box._location, had_secret=box._remote.session.auth is not None)
            remote = remote_of(box, None, backend.log)
            backend.add(attachment, remote, head or read_head(remote), if_not_attached=True)
        elif known is None:
            self.vfs.attach(box, self.alias, if_not_attached=True)
        else:
            self.alias = known.alias
            self.vfs.attach(box, self.alias, secure=known.secure, if_not_attached=True)
            try:
                self._poll()
            except BaseException:
                # A newcomer's wrong credentials must not replace those that open connections are using.
                if self._box:
                    with suppress(Error):
                        self.vfs.attach(self._box, self.alias, secure=known.secure, if_not_attached=True)
                raise
        self._box = box

    def _poll(self) -> None:
        try:
            self.vfs.poll(self.alias)
        except ConflictError as error:
            alert(f"{error} (Connection.save, Connection.revert)")
        except (UnavailableError, BusyError) as error:
            alert(f"opening the cached version, which may be out of date: {error}")

    def release(self, *, writer: bool) -> None:
        with _lock:
            self._users -= 1
            self.writers -= writer
            if not self._users:
                if _taken.get(self._key) is self:
                    del _taken[self._key]
                self.vfs.close()


class Home:
    """The slots of one database."""

    def __init__(self, cache_dir: StrPath | None, box: Container, name: str) -> None:
        self.root = Directory(platformdirs.user_cache_path("blockcachevfs") if cache_dir is None else cache_dir)
        self.identity = box._location.identity
        self.path = self.root.path / "slots" / f"{self.identity}-{_keys.name_hash(name)}"

    def has_daemon(self) -> bool:
        return os.path.exists(self.root.daemon)

    def is_new(self) -> bool:
        return not os.path.exists(self.path)

    def take(self, cache_size: int, *, writer: bool) -> Slot:
        with _lock:
            slot = _taken.get(self.path)
            if writer and not (slot and slot.writers) and not self.has_daemon():
                self.root.prepare()
                slot = self._first_free(sorted(filter(_has_changes, self.path.glob("*"))), cache_size) or slot
            slot = _taken[self.path] = slot or self._without_changes(cache_size)
            slot._users += 1
            slot.writers += writer
            return slot

    def _without_changes(self, cache_size: int) -> Slot:
        self.root.prepare()
        if self.has_daemon():
            return Slot(self, VFS(self.root.path, _new_name()))
        paths = (self.path / str(number) for number in itertools.count())
        slot = self._first_free(itertools.filterfalse(_has_changes, paths), cache_size)
        assert slot is not None
        return slot

    def _first_free(self, paths: Iterable[Path], cache_size: int) -> Slot | None:
        for path in paths:
            with suppress(BusyError):
                return Slot(self, VFS(path, _new_name(), cache_size, _shared_blocks=self.root.blocks))
        return None


def _has_changes(path: Path) -> bool:
    with suppress(OSError):
        return any(file.stat().st_size for file in Directory(path).changes.iterdir())
    return False


def _new_name() -> str:
    return f"bcv-{secrets.token_hex(8)}"


def _leave_slots_to_parent() -> None:
    global _lock
    _lock = threading.Lock()
    _taken.clear()


os.register_at_fork(after_in_child=_leave_slots_to_parent)
