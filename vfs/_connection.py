"""`bcv.Connection`: an APSW connection that uploads when it is closed, or whenever it commits."""

import functools
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Any, TypeAlias

import apsw

from bcv._container import StrPath
from bcv._errors import BusyError, ConflictError, InputError
from bcv.vfs._duties import Duties
from bcv.vfs._handles import find_handle
from bcv.vfs._vfs import VFS

WalHook: TypeAlias = Callable[[apsw.Connection, str, int], int]


class Connection(apsw.Connection):
    """What `connect` returns. As with any APSW connection, `with` is a transaction and does not close it."""

    _duties: Duties | None = None
    _wal_hook: WalHook | None = None
    _uploads_on_commit = False

    @property
    def vfs(self) -> VFS:
        """For prefetch, leases and the rest. It is closed with the last connection that uses it."""
        return self._own().slot.vfs

    @property
    def alias(self) -> str:
        """The container's alias in `vfs`: its other databases are at `/ALIAS/NAME`."""
        return self._own().slot.alias

    @property
    def upload_error(self) -> Exception | None:
        """Why this connection's last upload failed, in the background or not. None if it succeeded."""
        return self._own().upload_error

    def upload(self) -> None:
        """Send every commit so far."""
        self._own().upload(self._patience())

    def poll(self) -> None:
        """Take up what others have uploaded."""
        self.vfs.poll(self.alias, timeout=self._patience())

    def revert(self) -> None:
        """Discard the changes that have not been uploaded."""
        self.vfs.revert(self.alias, timeout=self._patience())
        self._own().upload_error = None

    def save(self, path: StrPath) -> None:
        """Write the database, unsent changes and all, to an ordinary SQLite file."""
        if self._own().version_key:
            raise InputError("to save an old version, use Container.download(name, path, at)")
        self.vfs.save(self.alias, self._own().name, path, timeout=self._patience())

    def close(self, force: bool = False) -> None:
        """Close, and then upload unless that is manual. If the upload fails, the next `connect` finds the changes."""
        patience = self._patience()
        try:
            super().close(force)
        except apsw.IncompleteExecutionError:
            # A half-read script is worth the error, but not the commits that came before it.
            super().close(True)
            self._finish(patience)
            raise
        self._finish(patience)

    def __exit__(
        self, etype: type[BaseException] | None, evalue: BaseException | None, etraceback: TracebackType | None
    ) -> bool:
        try:
            return bool(super().__exit__(etype, evalue, etraceback))
        except apsw.SQLError as error:
            if self.in_transaction or error.__context__ is None:
                raise
            # APSW rolls back a transaction that has already ended, and that failure would hide the store's.
            cause = error.__context__
        raise cause

    def set_wal_hook(self, callable: WalHook | None) -> None:
        self._wal_hook = callable
        if not self._uploads_on_commit:
            super().set_wal_hook(callable)

    def wal_autocheckpoint(self, n: int) -> None:
        # It would replace the hook that uploads, and each upload checkpoints anyway.
        self._wal_hook = None
        if not self._uploads_on_commit:
            super().wal_autocheckpoint(n)

    def blob_open(self, database: str, table: str, column: str, rowid: int, writeable: bool) -> apsw.Blob:
        # SQLite calls no hook after the commit that closing a blob makes.
        if writeable and self._uploads_on_commit and not self.in_transaction:
            raise InputError("with upload='commit', write to a blob inside a transaction, such as `with db:`")
        return super().blob_open(database, table, column, rowid, writeable)

    setwalhook = set_wal_hook
    blobopen = blob_open

    def _own(self) -> Duties:
        if self._duties is None:
            raise InputError("make a bcv.Connection with bcv.connect")
        return self._duties

    def _take_on(self, duties: Duties, *, writes: bool) -> None:
        self._duties = duties
        weakref.finalize(self, duties.finish_soon).atexit = False
        if writes:
            self.set_commit_hook(duties.note_commit, id=duties)
        duties.upload_on_commit = functools.partial(_if_open, weakref.ref(self), Connection._upload_on_commit)
        duties.end_transaction = functools.partial(_if_open, weakref.ref(self), _close_if_in_transaction)

    def _finish(self, patience: float | None) -> None:
        if self._duties:
            try:
                self._duties.finish(timeout=patience)
            except Exception as error:
                error.add_note("the connection is closed; its changes stay in the cache, for the next connect")
                raise

    def _patience(self) -> float | None:
        """The busy timeout in seconds, if it can be had."""
        with suppress(apsw.Error, InputError):
            cursor = apsw.Cursor(self)
            cursor.exec_trace = lambda *_: True
            return int(cursor.execute("PRAGMA busy_timeout").get) / 1000 or None
        return None

    def _upload_on_commit(self) -> None:
        super().set_wal_hook(_after_commit)
        self._uploads_on_commit = True
        if self.cursor_factory is apsw.Cursor:
            self.cursor_factory = _CommittingCursor
        if main := find_handle(self, "main"):
            main.uploads_on_commit = True


class _CommittingCursor(apsw.Cursor):
    """Runs `INSERT ... RETURNING` to its end. Left half-read, it would commit later, and with no hook called."""

    def execute(self, *args: Any, **options: Any) -> apsw.Cursor:
        return self._settled(super().execute(*args, **options))

    def executemany(self, *args: Any, **options: Any) -> apsw.Cursor:
        return self._settled(super().executemany(*args, **options))

    def _settled(self, cursor: apsw.Cursor) -> apsw.Cursor:
        if self.connection.in_transaction or self.connection.txn_state() != apsw.SQLITE_TXN_WRITE:
            return cursor
        tracer = self.row_trace or self.connection.row_trace
        self.row_trace = lambda _, row: (_select_as(tuple(name for name, _ in self.get_description())), row)
        try:
            found: list[Any] = self.fetchall()
        finally:
            self.row_trace = tracer
        # Handed back through SQL, so that the cursor behaves as any other.
        if len({select for select, _ in found}) == 1:
            return super().executemany(found[0][0], [row for _, row in found])
        return super().execute("".join(select for select, _ in found), [value for _, row in found for value in row])


@functools.lru_cache(maxsize=16)
def _select_as(names: tuple[str, ...]) -> str:
    return "SELECT " + ", ".join('? AS "' + name.replace('"', '""') + '"' for name in names) + ";"


def _after_commit(db: Any, schema: str, frames: int) -> int:
    try:
        if find_handle(db, schema):
            if db.txn_state(schema) != apsw.SQLITE_TXN_NONE:
                db._duties.upload_error = BusyError(_CURSOR_IN_THE_WAY)
                raise BusyError(_CURSOR_IN_THE_WAY)
            db.upload()
    except BaseException as error:
        if not isinstance(error, ConflictError):
            error.add_note("the commit is made locally, so do not repeat it; the next upload sends it")
        raise
    return int(db._wal_hook(db, schema, frames)) if db._wal_hook else apsw.SQLITE_OK


_CURSOR_IN_THE_WAY = (
    "cannot upload while a query on this connection is unfinished; with upload='commit', fetch its rows first, "
    "or put the loop that writes inside `with db:`"
)


def _if_open(reference: "weakref.ref[Connection]", action: Callable[[Connection], None]) -> None:
    if (db := reference()) is not None:
        with suppress(apsw.Error):
            action(db)


def _close_if_in_transaction(db: Connection) -> None:
    if db.txn_state() != apsw.SQLITE_TXN_NONE:
        apsw.Connection.close(db, True)
