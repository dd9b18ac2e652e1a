"""As much of DB-API 2.0 as SQLAlchemy needs, over `bcv.connect`. APSW's errors and ours pass through as they are."""

import itertools
import re
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import apsw

from bcv import _errors
from bcv._errors import BusyError, ConflictError
from bcv.vfs import _connection

paramstyle = "qmark"
sqlite_version = apsw.sqlite_lib_version()
sqlite_version_info = tuple(map(int, sqlite_version.split(".")))
Binary = memoryview
# SQLAlchemy only ever catches it.
Error = (apsw.Error, _errors.Error)

READ_COMMITTED, SERIALIZABLE, AUTOCOMMIT = LEVELS = ("READ COMMITTED", "SERIALIZABLE", "AUTOCOMMIT")
_KEYWORD = re.compile(r"(?:[\s;]|--[^\n]*|/\*.*?\*/)*+([a-z]*)", re.DOTALL | re.IGNORECASE | re.ASCII)
# SQLite refuses or ignores some of these in a transaction, and the rest steer one.
_BEGIN_NOTHING = {
    "",
    "ATTACH",
    "BEGIN",
    "COMMIT",
    "DETACH",
    "END",
    "EXPLAIN",
    "PRAGMA",
    "RELEASE",
    "ROLLBACK",
    "VACUUM",
}
_COUNTED = {"INSERT", "UPDATE", "DELETE", "REPLACE", "WITH"}


class Connection:
    """Writers take turns from their first write to the end of their upload, so that no upload waits for the next."""

    def __init__(self, db: _connection.Connection, timeout: float) -> None:
        self.db = db
        self.level = READ_COMMITTED
        self.streams: weakref.WeakSet[Cursor] = weakref.WeakSet()
        self._timeout = timeout
        self._slot = db._own().slot
        self._turn: weakref.finalize[[], Connection] | None = None
        self._commits_before = 0
        self._aborted = False
        db.set_busy_timeout(int(timeout * 1000))

    def __getattr__(self, name: str) -> Any:
        """Event listeners get this object, and may call `create_scalar_function`, `pragma` and the like."""
        return getattr(self.db, name)

    def cursor(self, *, stream: bool = False) -> "Cursor":
        return Cursor(self, stream)

    def create_function(self, name: str, narg: int, func: Any, *, deterministic: bool = False) -> None:
        self.db.create_scalar_function(name, func, narg, deterministic=deterministic)

    def commit(self) -> None:
        self._check_not_aborted()
        if self.db.in_transaction:
            self._finish_streams()
            try:
                apsw.Cursor(self.db).execute("COMMIT")
            except ConflictError:
                self._undo_lost_commit()
                raise
            except BaseException:
                # SQLAlchemy takes a failed commit for the end of the transaction; to SQLite it may still be open.
                self.rollback()
                raise
            finally:
                self.end_turn_if_idle()

    def rollback(self) -> None:
        self._aborted = False
        try:
            for cursor in list(self.streams):
                cursor.close()
            if self.db.in_transaction:
                apsw.Cursor(self.db).execute("ROLLBACK")
        finally:
            self._end_turn()

    def close(self) -> None:
        try:
            self.db.close(True)
        finally:
            self._end_turn()

    def prepare_for(self, keyword: str, *, writes: bool) -> bool:
        """Begin the transaction that a statement needs. True if that one is for this statement alone."""
        self._check_not_aborted()
        if keyword == "BEGIN" and writes:
            self._take_turn()
        if keyword in _BEGIN_NOTHING:
            return False
        if writes or (keyword == "SAVEPOINT" and self.level == READ_COMMITTED):
            self._take_turn()
        if self.db.in_transaction or (self.level == AUTOCOMMIT and not writes):
            return False
        if self._turn or self.level == SERIALIZABLE:
            apsw.Cursor(self.db).execute("BEGIN IMMEDIATE" if self._turn else "BEGIN")
        return self.level == AUTOCOMMIT

    def note_failure(self, was_in_transaction: bool) -> None:
        """After some errors SQLite rolls back by itself, and what followed would be committed without what preceded."""
        self._aborted |= was_in_transaction and not self.db.in_transaction and self.level != AUTOCOMMIT

    def end_turn_if_idle(self) -> None:
        if self._turn and not self.db.in_transaction:
            self._end_turn()

    def _check_not_aborted(self) -> None:
        if self._aborted:
            raise apsw.AbortError("an earlier error ended this transaction; roll back before going on")

    def _take_turn(self) -> None:
        if self._turn or self.db.readonly("main"):
            return
        self._finish_streams()
        # One that holds a snapshot must not wait: the upload that it waits for would be waiting for it.
        has_snapshot = self.db.txn_state("main") != apsw.SQLITE_TXN_NONE
        if not self._slot.write_turn.acquire(timeout=0 if has_snapshot else self._timeout):
            raise BusyError("database is locked: another connection is writing to it")
        self._turn = weakref.finalize(self, self._slot.write_turn.release)
        self._commits_before = self._slot.commits
        if self.db._uploads_on_commit:
            # Usually there is nothing to send. From here on, all that is unsent is this transaction's.
            try:
                self.db.upload()
            except BaseException as error:
                self._end_turn()
                error.add_note("those are earlier changes: the statement was not run")
                raise

    def _end_turn(self) -> None:
        if turn := self._turn:
            self._turn = None
            turn()

    def _finish_streams(self) -> None:
        for cursor in list(self.streams):
            cursor.read_to_end()

    def _undo_lost_commit(self) -> None:
        """A commit that fails has to be gone, or every later one would conflict too. No other commit may go with it."""
        with self._slot.counting, suppress(BusyError):
            if self._turn and self._slot.commits == self._commits_before + 1:
                self.db.revert()
                raise ConflictError(
                    f"{self.db._own().name!r} was changed by another client first. "
                    "The transaction was rolled back and the new version taken up: run it again"
                ) from None


class Cursor:
    """Reads all rows at once unless it streams, because an unfinished query holds up uploads."""

    arraysize = 1

    def __init__(self, connection: Connection, stream: bool) -> None:
        self.connection = connection
        self.description: tuple[tuple[Any, ...], ...] | None = None
        self.rowcount = -1
        self.lastrowid: int | None = None
        self._stream = stream
        self._cursor: apsw.Cursor | None = None
        self._rows: Iterator[Any] = iter(())

    def execute(self, sql: str, parameters: Any = ()) -> "Cursor":
        return self.executemany(sql, [parameters])

    def executemany(self, sql: str, rows: Iterable[Any]) -> "Cursor":
        connection, db = self.connection, self.connection.db
        self.close()
        cursor = self._cursor = apsw.Cursor(db)
        cursor.convert_binding = _adapt
        self.description, self.rowcount = None, -1
        last, keyword, writes, alone, changes = "", "", False, False, 0
        was_in_transaction = db.in_transaction

        def before_statement(_: apsw.Cursor, statement: str, __: Any) -> bool:
            nonlocal last, keyword, writes, alone, changes
            if writes and keyword in _COUNTED:
                changes += db.changes()
            if statement != last:
                found = _KEYWORD.match(statement)
                last, keyword = statement, found[1].upper() if found else ""
                writes = not cursor.is_readonly
                self.description = cursor.description or (None if keyword else self.description)
                alone |= connection.prepare_for(keyword, writes=writes)
            return True

        cursor.exec_trace = before_statement
        try:
            self._rows = cursor.executemany(sql, bindings := list(rows))
            if not self._describe_rows(cursor) and self.description and not writes and keyword in ("SELECT", "WITH"):
                self._describe_anew(cursor, sql, bindings[-1])
            if self._stream and not writes:
                connection.streams.add(self)
            else:
                self.read_to_end()
            if writes and keyword in _COUNTED:
                self.rowcount, self.lastrowid = changes + db.changes(), db.last_insert_rowid()
        except BaseException:
            self.close()
            if alone:
                connection.rollback()
            connection.note_failure(was_in_transaction)
            raise
        else:
            if alone:
                connection.commit()
        finally:
            connection.end_turn_if_idle()
        return self

    def _describe_rows(self, cursor: apsw.Cursor) -> bool:
        try:
            self.description = cursor.description
        except apsw.ExecutionCompleteError:
            return False
        return True

    def _describe_anew(self, cursor: apsw.Cursor, sql: str, parameters: Any) -> None:
        """A cached statement learns of a changed schema only as it runs, and with no rows it is gone by then."""

        def describe(_: apsw.Cursor, statement: str, __: Any) -> bool:
            if statement == sql:
                self.description = cursor.description
            return False

        cursor.exec_trace = describe
        with suppress(apsw.ExecTraceAbort, apsw.SQLError):
            cursor.execute(sql, parameters)
        # The aborted statement must not be left to the garbage collector.
        self.close()

    def read_to_end(self) -> None:
        self.connection.streams.discard(self)
        self._rows = iter(list(self._rows))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fetchone, None)

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(itertools.islice(self._rows, self.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    def close(self) -> None:
        self.connection.streams.discard(self)
        self._rows = iter(())
        if (cursor := self._cursor) is not None:
            self._cursor = None
            cursor.close(True)


def _adapt(_: apsw.Cursor, position: int, value: Any) -> str:
    """Dates in textual SQL, as the standard library's driver writes them."""
    if isinstance(value, date):
        return value.isoformat(" ") if isinstance(value, datetime) else value.isoformat()
    raise apsw.BindingsError(f"parameter {position} is a {type(value).__name__}, which SQLite cannot store")
