"""bcv_kv and bcv_kv_meta: one snapshot for the whole transaction, stored by compare-and-swap."""

import weakref
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import apsw

from bcv._errors import InputError
from bcv._kv import KeyValues
from bcv._remote import Remote
from bcv.vfs._backend import Row
from bcv.vfs._vtab import Cursor, Table

_Rows = dict[int, tuple[Any, Any]]


class _ConstraintError(apsw.ConstraintError):
    """With the codes that APSW sets only on the errors that it raises itself."""

    result = extendedresult = apsw.SQLITE_CONSTRAINT


class KeyValueSession:
    """One connection's snapshot. SQLite tells a table nothing when a transaction that only read it ends,
    so statements are traced, but only while there is a snapshot to drop.
    """

    def __init__(self, connection: "weakref.ref[apsw.Connection]", remote: Callable[[], Remote]) -> None:
        self.connection = connection
        self.cursors: set[Cursor] = set()
        self.rows: _Rows = {}
        self.stored_rows: _Rows = {}
        self.is_writing = False
        self.statement = 0
        """Changes whenever a statement starts."""
        self._remote = remote
        self._snapshot: KeyValues | None = None

    def load(self) -> KeyValues:
        if self._snapshot is None:
            snapshot = KeyValues.read(self._remote())
            self.stored_rows = {row[0]: row[1:] for row in snapshot.db.execute("SELECT i, k, v FROM kv")}
            self.rows = dict(self.stored_rows)
            self._trace(apsw.SQLITE_TRACE_STMT | apsw.SQLITE_TRACE_PROFILE, self._on_trace)
            self._snapshot = snapshot
        return self._snapshot

    def meta(self) -> Sequence[Row]:
        snapshot = self.load()
        return [("date", _time(snapshot.date)), ("last-modified", _time(snapshot.modified))]

    def store(self) -> None:
        snapshot = self.load()
        snapshot.db.execute("DELETE FROM kv")
        snapshot.db.executemany("INSERT INTO kv VALUES(?, ?, ?)", [(i, *row) for i, row in self.rows.items()])
        snapshot.write()

    def drop(self) -> None:
        self.is_writing = False
        if self._snapshot:
            self._snapshot = None
            self._trace(0, None)

    def _on_trace(self, event: dict[str, Any]) -> None:
        if event["code"] == apsw.SQLITE_TRACE_STMT and not event["trigger"]:
            self.statement += 1
        if not (event["connection"].in_transaction or self.cursors or self.is_writing):
            self.drop()

    def _trace(self, mask: int, callback: Callable[[dict[str, Any]], None] | None) -> None:
        if connection := self.connection():
            connection.trace_v2(mask, callback, id=f"bcv_kv {id(self)}")


class KeyValueTable(Table):
    def __init__(self, session: KeyValueSession) -> None:
        super().__init__(list, session.cursors)
        self._session = session
        self._savepoints: dict[int, tuple[_Rows, bool]] = {}
        self._newest_savepoint = (-1, 0)
        """The statement that opened it, and its level."""
        self._written = False
        self._connection().vtab_config(apsw.SQLITE_VTAB_CONSTRAINT_SUPPORT, 1)

    def numbered_rows(self) -> Sequence[tuple[int, Row]]:
        self._session.load()
        return list(self._session.rows.items())

    def UpdateInsertRow(self, rowid: int | None, fields: tuple[Any, Any]) -> int:
        rowid = max(self._session.rows, default=0) + 1 if rowid is None else rowid
        self._put(None, rowid, fields)
        return rowid

    def UpdateChangeRow(self, rowid: int, new_rowid: int, fields: tuple[Any, Any]) -> None:
        self._put(rowid, new_rowid, fields)

    def UpdateDeleteRow(self, rowid: int) -> None:
        self._session.rows.pop(rowid, None)
        self._written = True

    def _put(self, old_rowid: int | None, rowid: int, fields: tuple[Any, Any]) -> None:
        rows, policy = self._session.rows, self._connection().vtab_on_conflict()
        name, value = fields
        if isinstance(name, int | float):
            # SQLite leaves a TEXT column's affinity to the table, and 7 and '7' must be one name.
            name = self._session.load().db.execute("SELECT CAST(? AS TEXT)", (name,)).get
        clashes = [i for i, (other, _) in rows.items() if i != old_rowid and (other == name or i == rowid)]
        if name is None or (clashes and policy != apsw.SQLITE_REPLACE):
            failure = f"{'NOT NULL' if name is None else 'UNIQUE'} constraint failed: bcv_kv.name"
            statement, level = self._newest_savepoint
            if policy != apsw.SQLITE_FAIL and statement == self._session.statement:
                # SQLite will ask for this, but APSW drops the call while our exception is on its way.
                self.RollbackTo(level)
            if policy == apsw.SQLITE_IGNORE:
                # APSW cannot tell SQLite that a row was skipped, so changes() would report a lock as taken.
                raise InputError(f"{failure}, and bcv_kv cannot do OR IGNORE; use WHERE NOT EXISTS, or OR REPLACE")
            raise _ConstraintError(failure)
        for replaced in (*clashes, rowid if old_rowid is None else old_rowid):
            rows.pop(replaced, None)
        rows[rowid] = name, value
        self._written = True

    def Begin(self) -> None:
        self._session.load()
        self._session.is_writing = True
        self._savepoints, self._newest_savepoint, self._written = {}, (-1, 0), False

    def Savepoint(self, level: int) -> None:
        self._savepoints[level] = dict(self._session.rows), self._written
        self._newest_savepoint = self._session.statement, level

    def Release(self, level: int) -> None:
        self._savepoints = {number: saved for number, saved in self._savepoints.items() if number < level}

    def RollbackTo(self, level: int) -> None:
        # A savepoint that we were not told of is older than our first write.
        rows, self._written = self._savepoints.get(level, (self._session.stored_rows, False))
        self._session.rows = dict(rows)
        self.Release(level + 1)

    def Sync(self) -> None:
        # Even a write of the same values goes through compare-and-swap, since the caller may be taking a lock.
        if self._written:
            self._session.store()
            self._written = False

    def Commit(self) -> None:
        self._session.drop()

    Rollback = Commit

    def _connection(self) -> apsw.Connection:
        connection = self._session.connection()
        assert connection is not None
        return connection


def _time(moment: datetime | None) -> str | None:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S}" if moment else None
