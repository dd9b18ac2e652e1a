"""`bcv.connect`: a container, a cache, a VFS and a connection in one call."""

import atexit
import logging
import os
import secrets
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote, unquote

import apsw

from bcv import _keys
from bcv._container import Container, StrPath, check_seconds
from bcv._errors import ConflictError, Error, InputError, NotFoundError, ReadOnlyError, UnavailableError
from bcv._history import layout_at
from bcv._objects import read_head
from bcv._times import At, parse_at
from bcv.vfs import _slots
from bcv.vfs._handles import find_handle
from bcv.vfs._slots import Slot
from bcv.vfs._vfs import VFS

_logger = logging.getLogger("bcv")


class _Duties:
    """What must happen on a timer and at the end. Apart from the connection, so that it can outlive one."""

    def __init__(self, slot: Slot, name: str, *, uploads_at_end: bool) -> None:
        self.slot, self.name = slot, name
        self.version_key: str | None = None
        self._uploads_at_end = uploads_at_end
        self._pid = os.getpid()
        self._stop = threading.Event()
        self._finished = False
        self._finishing = threading.Lock()
        _unfinished.add(self)

    def upload(self) -> None:
        self.slot.vfs.upload(self.slot.alias)

    def poll(self) -> None:
        self.slot.vfs.poll(self.slot.alias)

    def repeat(self, action: Callable[[], None], seconds: float) -> None:
        def run() -> None:
            last_failure = ""
            while not self._stop.wait(seconds):
                try:
                    action()
                    last_failure = ""
                except Exception as error:
                    if not self._stop.is_set() and str(error) != last_failure:
                        last_failure = str(error)
                        _logger.error("the background %s of %r failed: %s", action.__name__, self.name, error)

        threading.Thread(target=run, name=f"bcv-{action.__name__}", daemon=True).start()

    def finish(self, *, upload: bool = True) -> None:
        if self._pid != os.getpid():
            return
        with self._finishing:
            if self._finished:
                return
            self._finished = True
            self._stop.set()
            try:
                if upload and self._uploads_at_end:
                    self.upload()
            finally:
                self.slot.vfs._sqlite.old_versions.pop(self.version_key or "", None)
                self.slot.release()
                _unfinished.discard(self)

    def _unattended(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Error as error:
            _logger.error(
                "%r was not uploaded; its changes stay in the cache for the next connect: %s", self.name, error
            )

    def finish_at_exit(self) -> None:
        """The connection stays usable, since other threads and exit handlers may not be done with it."""
        with self._finishing:
            if self._uploads_at_end and not self._finished and self._pid == os.getpid():
                self._unattended(self.upload)

    def finish_soon(self) -> None:
        # Not here: the garbage collector may have interrupted code that holds the locks an upload needs.
        if not self._finished and self._pid == os.getpid():
            # No thread can start while the interpreter exits, and by then `finish_at_exit` has run.
            with suppress(RuntimeError):
                threading.Thread(target=self._unattended, args=[self.finish], name="bcv-close", daemon=True).start()


class Connection(apsw.Connection):
    """What `connect` returns. As with any APSW connection, `with` is a transaction and does not close it."""

    _duties: _Duties | None = None
    _wal_hook: Callable[[apsw.Connection, str, int], int] | None = None
    _uploads_on_commit = False

    @property
    def vfs(self) -> VFS:
        """For prefetch, leases and the rest. It is closed with the last connection that uses it."""
        return self._own().slot.vfs

    @property
    def alias(self) -> str:
        """The container's alias in `vfs`: its other databases are at `/ALIAS/NAME`."""
        return self._own().slot.alias

    def upload(self) -> None:
        self._own().upload()

    def poll(self) -> None:
        self._own().poll()

    def revert(self) -> None:
        """Discard the changes that have not been uploaded."""
        self.vfs.revert(self.alias)

    def save(self, path: StrPath) -> None:
        """Write the database, unsent changes and all, to an ordinary SQLite file."""
        if self._own().version_key:
            raise InputError("to save an old version, use Container.download(name, path, at)")
        self.vfs.save(self.alias, self._own().name, path)

    def close(self, force: bool = False) -> None:
        """Close, and then upload unless that is manual. If the upload fails, the next `connect` finds the changes."""
        super().close(force)
        if self._duties:
            self._duties.finish()

    def set_wal_hook(self, callable: Callable[[apsw.Connection, str, int], int] | None) -> None:
        if self._uploads_on_commit:
            self._wal_hook = callable
        else:
            super().set_wal_hook(callable)

    def wal_autocheckpoint(self, n: int) -> None:
        # It would replace the hook that uploads, and each upload checkpoints anyway.
        if not self._uploads_on_commit:
            super().wal_autocheckpoint(n)

    setwalhook = set_wal_hook

    def _own(self) -> _Duties:
        if self._duties is None:
            raise InputError("make a bcv.Connection with bcv.connect")
        return self._duties


def connect(
    address: StrPath | Container,
    *,
    name: str | None = None,
    cache_dir: StrPath | None = None,
    cache_size: int = 1 << 30,
    readonly: bool = False,
    create: bool = False,
    poll: float | None = None,
    at: At | None = None,
    upload: Literal["close", "commit", "manual"] | float = "close",
) -> Connection:
    """Open the newest version of the database at `CONTAINER/NAME`, or of `name` in a container.

    `upload` is when changes are sent: on "close", before each "commit" returns, every so many seconds (and on
    close), or only on request if "manual". `poll` is how often to take up others' uploads. `at` opens an old
    version, read-only. `create` makes the database, and the container, if they are missing. `cache_dir` defaults
    to the user's cache folder; if a daemon runs in it, the connection is that daemon's read-only client.
    """
    box, name = _locate(address, name)
    if upload not in ("close", "commit", "manual") and not _is_interval(upload):
        raise InputError(f"upload must be 'close', 'commit', 'manual' or a number of seconds above 0, not {upload!r}")
    if poll is not None and not _is_interval(poll):
        raise InputError(f"poll must be a number of seconds above 0, not {poll!r}")
    if create and (readonly or at is not None):
        raise InputError("create cannot go with readonly or at")
    old = None if at is None else layout_at(box._remote, read_head(box._remote), name, parse_at(at))
    with ExitStack() as undo:
        slot = _slots.take(box, name, None if cache_dir is None else Path(cache_dir), cache_size)
        writes = not (readonly or old or slot.vfs.is_daemon)
        duties = _Duties(slot, name, uploads_at_end=writes and upload != "manual")
        undo.callback(duties.finish, upload=False)
        if create and slot.vfs.is_daemon:
            raise ReadOnlyError("create cannot go with a daemon's cache_dir: its clients are read-only")
        _attach_newest(slot, box, create=create)
        uri = f"file:/{quote(slot.alias)}/{quote(name)}"
        if old:
            duties.version_key = secrets.token_hex(8)
            slot.vfs._sqlite.old_versions[duties.version_key] = old
            uri += f"?version={duties.version_key}"
        flags = apsw.SQLITE_OPEN_READWRITE if writes else apsw.SQLITE_OPEN_READONLY
        flags |= apsw.SQLITE_OPEN_URI | (apsw.SQLITE_OPEN_CREATE if create else 0)
        connection = Connection(uri, flags, vfs=slot.vfs.name)
        undo.pop_all()
    connection._duties = duties
    weakref.finalize(connection, duties.finish_soon).atexit = False
    if poll is not None and not old:
        duties.repeat(duties.poll, poll)
    if writes and upload == "commit":
        _upload_on_commit(connection)
    elif writes and not isinstance(upload, str):
        duties.repeat(duties.upload, upload)
    return connection


def _locate(address: StrPath | Container, name: str | None) -> tuple[Container, str]:
    if name is None:
        if isinstance(address, Container):
            raise InputError("with a Container, say which database: connect(box, name='app.db')")
        text = os.fspath(address)
        is_url = "://" in text
        path, mark, query = text.partition("?") if is_url else (text, "", "")
        container, _, name = path.rpartition("/")
        if not container or container.endswith((":", "/")):
            raise InputError("the address must be a container and then a database's name, as in s3://bucket/app.db")
        address, name = container + mark + query, unquote(name) if is_url else name
    _keys.check_name(name)
    return address if isinstance(address, Container) else Container(address), name


def _is_interval(value: Any) -> bool:
    try:
        return 0 < check_seconds(value, "interval") <= threading.TIMEOUT_MAX
    except InputError:
        return False


def _attach_newest(slot: Slot, box: Container, *, create: bool) -> None:
    def attach() -> None:
        if not slot.attach(box):
            try:
                slot.vfs.poll(slot.alias)
            except ConflictError as error:
                _logger.warning("%s (Connection.save, Connection.revert)", error)
            except UnavailableError as error:
                _logger.warning("opening the cached version, which may be out of date: %s", error)

    try:
        attach()
    except NotFoundError:
        if not create:
            raise
        box.create(if_not_exists=True)
        attach()


def _upload_on_commit(connection: Connection) -> None:
    def after_commit(db: Any, schema: str, frames: int) -> int:
        if handle := find_handle(db, schema):
            db.vfs.upload(handle.owner.mount.alias, handle.name)
        return int(db._wal_hook(db, schema, frames)) if db._wal_hook else apsw.SQLITE_OK

    connection.set_wal_hook(after_commit)
    connection._uploads_on_commit = True
    if main := find_handle(connection, "main"):
        main.uploads_on_commit = True


_unfinished: set[_Duties] = set()


def _finish_at_exit() -> None:
    for duties in list(_unfinished):
        duties.finish_at_exit()


atexit.register(_finish_at_exit)
