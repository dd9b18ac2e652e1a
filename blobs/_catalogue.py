"""Reads and writes the catalogue, a cloud database that many clients change at once.

A write is a function of the newest version. It is applied in a throw-away cache and uploaded; if another client
was first, it is applied again to theirs. So nothing outlives a call except what the store has.
"""

import os
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TypeVar

import apsw

import bcv
from bcv.blobs import _schema
from bcv.blobs._chunks import Chunk
from bcv.blobs._scratch import Scratch

R = TypeVar("R")

_ALIAS = "blobs"
_CACHE_BYTES = 256 << 20
_PATIENCE_SECONDS = 300
_LONGEST_PAUSE_SECONDS = 3.0


def catalogue_name(store_name: str) -> str:
    return f"blobs-{store_name}.db"


@contextmanager
def _transaction(db: apsw.Connection) -> Iterator[None]:
    """SQLite rolls back by itself after a failed read. `with db` would then fail to, and hide the cause."""
    db.execute("BEGIN")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


class Catalogue:
    def __init__(self, container: bcv.Container, store_name: str, cache_dir: Path | None, *, create: bool) -> None:
        self.name = catalogue_name(store_name)
        self.title = f"blob store {store_name!r} in {container}"
        self._container, self._cache_dir, self._create = container, cache_dir, create
        self._closed = False
        self._begin_process()

    def _begin_process(self) -> None:
        self._lock = threading.Lock()
        self._vfs: bcv.VFS | None = None
        self._db: apsw.Connection | None = None
        self._scratch: Scratch | None = None
        self._pid = os.getpid()

    def missing(self) -> bcv.NotFoundError:
        return bcv.NotFoundError(f"there is no {self.title}")

    def exists(self) -> bool:
        return self._retrying(lambda: self._newest() is not None)

    def read(self, query: Callable[[apsw.Connection], R], *, poll: bool = True) -> R:
        """Run `query` on the newest version, or without `poll` on the one last seen."""

        def attempt() -> R:
            db = (None if poll else self._db) or self._newest()
            return query(db) if db else self._on_empty(query)

        return self._retrying(attempt)

    def write(self, change: Callable[[apsw.Connection], R]) -> R:
        """Store `change`, which may be run many times. It makes no store: that takes `ensure`."""
        sent: tuple[_schema.Receipt, R] | None = None

        def attempt() -> R:
            nonlocal sent
            if not (db := self._newest()):
                return self._on_empty(change)
            if sent and _schema.has_landed(db, sent[0]):
                return sent[1]
            with _transaction(db):
                before = db.total_changes()
                result = change(db)
                if db.total_changes() == before:
                    return result
                sent = _schema.next_revision(db), result
            self._upload()
            return result

        return self._retrying(attempt)

    def ensure(self, *, exclusive: bool = False) -> _schema.Stamp:
        """Make the store if that is allowed and it is missing."""

        def attempt() -> _schema.Stamp:
            if db := self._newest():
                if exclusive:
                    raise bcv.ExistsError(f"the {self.title} already exists")
                return _schema.stamp(db)
            if not self._create:
                raise self.missing()
            db = self._db = self._connect(apsw.SQLITE_OPEN_CREATE)
            with _transaction(db):
                _schema.install(db)
            self._upload()
            return _schema.stamp(db)

        return self._retrying(attempt)

    def delete(self) -> None:
        with suppress(bcv.NotFoundError):
            self._container.delete(self.name)

    def chunks_in_use_at(self, moment: datetime) -> set[Chunk]:
        """Or as near to it as the history goes, which also knows a catalogue that was deleted or replaced."""
        with (
            suppress(bcv.NotFoundError, bcv.ExpiredError, bcv.InputError),
            closing(Scratch(self._cache_dir)) as scratch,
        ):
            times = [version.time for version in self._container.history(self.name)]
            at = max((each for each in times if each <= moment), default=min(times))
            with closing(apsw.Connection(str(self._container.download(self.name, scratch.path, at)))) as db:
                _schema.check_format(db, self.name)
                return {Chunk(*row) for row in db.execute("SELECT sha256, upload, size FROM chunk")}
        return set()

    def close(self) -> None:
        self._closed = True
        if self._pid != os.getpid():
            return
        # A call may be in a stalled request, or be what a signal handler interrupted. It lets go when it ends.
        if self._lock.acquire(timeout=0.2):
            try:
                self._discard()
            finally:
                self._lock.release()
        elif scratch := self._scratch:
            scratch.remove()

    def check_open(self) -> None:
        if self._closed:
            raise bcv.InputError(f"the {self.title} is closed")

    def _retrying(self, attempt: Callable[[], R]) -> R:
        deadline, failures = time.monotonic() + _PATIENCE_SECONDS, 0
        while True:
            with self._turn():
                began = time.monotonic()
                try:
                    return attempt()
                except (bcv.ConflictError, bcv.ExpiredError) as error:
                    failures += 1
                    pause = min(_LONGEST_PAUSE_SECONDS, (time.monotonic() - began) * 2 ** min(failures, 5))
                    self._revert()
                    if time.monotonic() > deadline:
                        raise bcv.BusyError(f"other clients keep changing the {self.title}; try again") from error
            time.sleep(random.uniform(0, pause))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if self._pid != os.getpid():
            _inherited.append((self._vfs, self._db))
            self._begin_process()
        with self._lock:
            self.check_open()
            try:
                yield
            except (bcv.InputError, bcv.NotFoundError, bcv.BusyError):
                raise
            except BaseException:
                self._discard()
                raise
            finally:
                if self._closed:
                    self._discard()

    def _upload(self) -> None:
        assert self._vfs
        try:
            try:
                self._vfs.upload(_ALIAS, self.name)
            except bcv.UnavailableError:
                # It may have taken effect. Only a second upload of the same changes can tell, and not apply them twice.
                self._vfs.upload(_ALIAS, self.name)
        except (bcv.ConflictError, bcv.ExpiredError):
            raise
        except BaseException:
            # Or the next write would send this one too, after its caller was told that it failed.
            self._discard()
            raise

    def _revert(self) -> None:
        self._disconnect()
        try:
            if self._vfs:
                self._vfs.revert(_ALIAS)
        except bcv.Error:
            # The version to go back to may have expired as well. An empty cache starts from the newest.
            self._discard()

    def _newest(self) -> apsw.Connection | None:
        # A connection cannot follow a database that was deleted and made again.
        self._disconnect()
        if self._vfs:
            self._vfs.poll(_ALIAS)
        else:
            self._attach()
        try:
            db = self._connect(0)
        except bcv.NotFoundError:
            return None
        with ExitStack() as undo:
            undo.callback(db.close)
            _schema.check_format(db, f"{self.name!r} in {self._container}")
            undo.pop_all()
        self._db = db
        return db

    def _attach(self) -> None:
        with ExitStack() as undo:
            undo.callback(self._discard)
            self._scratch = Scratch(self._cache_dir)
            name = f"bcv-blobs-{secrets.token_hex(8)}"
            self._vfs = bcv.VFS(self._scratch.path, name, _CACHE_BYTES, http_log_entries=0)
            self._vfs.attach(self._container, _ALIAS)
            undo.pop_all()

    def _connect(self, flags: int) -> apsw.Connection:
        assert self._vfs
        return apsw.Connection(f"/{_ALIAS}/{self.name}", apsw.SQLITE_OPEN_READWRITE | flags, self._vfs.name)

    def _on_empty(self, function: Callable[[apsw.Connection], R]) -> R:
        if not self._create:
            raise self.missing()
        with closing(apsw.Connection(":memory:")) as db:
            _schema.install(db)
            return function(db)

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close(True)

    def _discard(self) -> None:
        vfs, scratch, self._vfs, self._scratch = self._vfs, self._scratch, None, None
        with suppress(bcv.Error, apsw.Error):
            self._disconnect()
        try:
            if vfs:
                vfs.close()
        finally:
            if scratch:
                scratch.close()


_inherited: list[object] = []
"""What a forked child has of its parent's. Closing it here could disturb the parent's files."""
