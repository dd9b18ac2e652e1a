"""A SQLite connection that runs one call at a time, under that call's token and the limits."""

import re
import secrets
import time
from contextlib import suppress
from typing import Any

import apsw

import bcv
from bcv.spaces import _rules
from bcv.spaces._limits import SQL_BYTES, Limits
from bcv.spaces._names import fold
from bcv.spaces._refusals import Refusal
from bcv.spaces._schema import Schema, read_schema
from bcv.spaces._scope import Scope
from bcv.spaces._sql_text import first_token
from bcv.spaces._tokens import Ability, Grant
from bcv.spaces._watchdog import Watchdog
from bcv.spaces._wire import Call, Result, Statement, encode_results, least_size

_STEPS_BETWEEN_SIZE_CHECKS = 500
_LONGEST_PATTERN = 1000
_SERVERS_TABLE = re.compile(r"no such table: (?:main\.)?(bcv_\w+|dbstat|sqlite_(?:dbpage|stmt|memstat))$", re.I)
_CALLERS_FAULTS = (apsw.SQLError, apsw.MismatchError, apsw.RangeError, apsw.BindingsError, apsw.AuthError)
# In our own statements. A caller who could send the same text would find it in the cache, authorised already.
_OWN_MARK = f"/*{secrets.token_hex(16)}*/"
_WRITE_IN_A_QUERY = "a query cannot write; use the action execute"


class Session:
    """Raises `Refusal` for a fault of the call, which leaves no trace. After any other error, close it."""

    def __init__(self, db: apsw.Connection, limits: Limits, watchdog: Watchdog) -> None:
        self._db = db
        self._limits = limits
        self._watchdog = watchdog
        self._ability = Ability.READ
        self._scope: Scope | None = None
        self._schema: Schema | None = None
        self._is_own_statement = self._has_compiled = False
        self._may_compile = True
        self._objection: str | None = None
        self._written: set[str] = set()
        self._contexts: set[str] = set()
        self._changes_at_start = 0
        self._room = 0
        try:
            self._lock_down()
        except BaseException:
            db.close(True)
            raise

    def _lock_down(self) -> None:
        db = self._db
        # The authorizer is not asked about a table that only a USING clause reads, so bcv_ tables must not exist.
        db.drop_modules(list(_rules.MODULES))
        db.config(apsw.SQLITE_DBCONFIG_DEFENSIVE, 1)
        db.config(apsw.SQLITE_DBCONFIG_ENABLE_FTS3_TOKENIZER, 0)
        db.limit(apsw.SQLITE_LIMIT_ATTACHED, 0)
        db.limit(apsw.SQLITE_LIMIT_LENGTH, min(self._limits.request_bytes, 1 << 30))
        db.limit(apsw.SQLITE_LIMIT_SQL_LENGTH, SQL_BYTES)
        db.limit(apsw.SQLITE_LIMIT_LIKE_PATTERN_LENGTH, _LONGEST_PATTERN)
        # SQLite's own would tell of the call before, which may be another token's.
        db.create_scalar_function("changes", lambda *_: self._changes_since(self._changes_at_start), 0)
        # Nothing local has to survive a crash, and an export must not hold rows that were deleted.
        for setting in ("synchronous=OFF", "secure_delete=ON", "foreign_keys=ON", "cache_size=-1024"):
            self._own(f"PRAGMA {setting}")
        db.authorizer = self._authorize

    def close(self) -> None:
        self._db.close(True)

    def read(self, call: Call, grant: Grant) -> bytes:
        if len(call.statements) == 1:
            if not grant.is_limited:
                self._adopt(grant)
                return self._run(call, may_write=False)
            if answer := self._read_again(call, grant):
                return answer
        self._own("BEGIN")
        try:
            self._adopt(grant)
            return self._run(call, may_write=False)
        finally:
            self._roll_back()

    def _read_again(self, call: Call, grant: Grant) -> bytes | None:
        """An approved statement needs no look at the schema: had that changed, SQLite would compile it again."""
        if not (self._scope and self._scope.grant is grant and call.statements[0].sql in self._scope.approved):
            return None
        self._may_compile = False
        try:
            answer = self._run(call, may_write=False)
        except Refusal:
            if self._objection is None:
                raise
            return None
        finally:
            self._may_compile = True
        return None if self._objection else answer

    def write(self, call: Call, grant: Grant) -> bytes:
        """A transaction of its own, not a savepoint: OR ROLLBACK or an interrupt must not undo its neighbours."""
        self._own("BEGIN IMMEDIATE")
        is_committed = False
        try:
            most_pages = max(self._limits.database_bytes // self._number("page_size"), self._number("page_count"))
            self._stop_after_spilling(2 * most_pages)
            self._adopt(grant)
            answer = self._run(call, may_write=True)
            self._db.set_progress_handler(None)
            # Full-text tables hold back their writes until a savepoint or the commit.
            self._own("SAVEPOINT flush")
            if self._number("page_count") > most_pages:
                raise self._database_too_large()
            self._own("COMMIT")
            is_committed = True
        except apsw.ConstraintError as error:
            raise Refusal("constraint", str(error)) from None
        finally:
            self._db.set_progress_handler(None)
            if not (is_committed or grant.is_limited):
                # Undoing DDL disconnects the virtual tables, and they must connect again outside any token's limits.
                self._schema = None
            self._roll_back()
        return answer

    def _stop_after_spilling(self, pages: int) -> None:
        """Without this, a statement could fill the disk before its size is known. The VFS has no max_page_count."""
        self._db.status(apsw.SQLITE_DBSTATUS_CACHE_SPILL, True)

        def check() -> bool:
            if self._db.status(apsw.SQLITE_DBSTATUS_CACHE_SPILL)[0] > pages:
                raise self._database_too_large()
            return False

        self._db.set_progress_handler(check, _STEPS_BETWEEN_SIZE_CHECKS)

    def _run(self, call: Call, *, may_write: bool) -> bytes:
        self._db.set_last_insert_rowid(0)
        self._changes_at_start = self._db.total_changes()
        self._room = self._limits.result_bytes
        results: list[Result] = []
        deadline = time.monotonic() + self._limits.statement_seconds
        self._watchdog.watch(self._db, deadline)
        try:
            for statement in call.statements:
                if results and time.monotonic() > deadline:
                    raise self._out_of_time()
                results.append(self._result(statement, is_query=call.action == "query", may_write=may_write))
        except Refusal as refusal:
            refusal.statement = len(results) if call.action == "batch" else None
            raise
        finally:
            self._watchdog.release(self._db)
        answer = encode_results(call, results)
        if len(answer) > self._limits.result_bytes:
            raise self._result_too_large()
        return answer

    def _adopt(self, grant: Grant) -> None:
        scope = None
        if grant.is_limited:
            schema = self._current_schema()
            scope = self._scope if self._scope and self._scope.is_of(grant, schema) else Scope(grant, schema)
        if scope is not self._scope or grant.ability is not self._ability:
            self._ability, self._scope = grant.ability, scope
            # Setting it again makes SQLite authorise each cached statement anew, those inside virtual tables too.
            self._db.authorizer = self._authorize

    def _current_schema(self) -> Schema:
        version = self._number("schema_version")
        if self._schema is None or self._schema.version != version:
            self._schema = read_schema(version, self._own)
        return self._schema

    def _result(self, statement: Statement, *, is_query: bool, may_write: bool) -> Result:
        columns: list[str] | None = None

        def inspect(cursor: apsw.Cursor, text: str, _bindings: object) -> bool:
            nonlocal columns
            if cursor.has_vdbe and columns is None:
                self._check_prepared(cursor, text, statement.sql, may_write)
                # Older SQLite gives ALTER TABLE the columns of a check that it runs inside.
                columns = [] if not cursor.is_readonly and _starts_with(text, "alter") else _column_names(cursor)
                self._has_compiled = False
            elif cursor.has_vdbe:
                raise _several_statements()
            return True

        self._objection = None
        self._written.clear()
        self._contexts.clear()
        changes_before = self._db.total_changes()
        rows: list[Any] = []
        cursor = self._db.cursor()
        cursor.exec_trace = inspect
        # The text is checked against what the authorizer hears, and it hears nothing of a cached statement.
        can_cache = self._scope is None or statement.sql in self._scope.approved
        try:
            for row in cursor.execute(statement.sql, statement.params, can_cache=can_cache):
                self._room -= least_size(row)
                if self._room < 0:
                    raise self._result_too_large()
                rows.append(row)
            if self._has_compiled and columns:
                # SQLite compiles a statement again at its first step if the schema has changed.
                columns = self._describe(statement)
        except (apsw.Error, MemoryError, UnicodeDecodeError, KeyError) as error:
            if refusal := self._explain(error):
                raise refusal from None
            raise
        finally:
            cursor.close(True)
        if columns is None:
            raise Refusal("bad_request", '"sql" holds no statement')
        if is_query:
            return {"columns": columns, "rows": rows}
        result = {"changes": self._changes_since(changes_before), "last_insert_rowid": self._db.last_insert_rowid()}
        return {**result, "columns": columns, "rows": rows} if columns else result

    def _describe(self, statement: Statement) -> list[str]:
        columns: list[str] = []

        def note(cursor: apsw.Cursor, _text: str, _bindings: object) -> bool:
            columns.extend(_column_names(cursor))
            return not cursor.has_vdbe

        cursor = self._db.cursor()
        cursor.exec_trace = note
        with suppress(apsw.ExecTraceAbort):
            cursor.execute(statement.sql, statement.params, can_cache=False)
        cursor.close(True)
        return columns

    def _check_prepared(self, cursor: apsw.Cursor, text: str, sql: str, may_write: bool) -> None:
        if len(text) < len(sql) and first_token(sql.partition(text)[2]):
            raise _several_statements()
        if not cursor.is_readonly:
            if _starts_with(text, "vacuum"):
                raise Refusal("forbidden", "VACUUM is not allowed")
            if self._ability < Ability.WRITE:
                raise Refusal("forbidden", _rules.READ_ONLY)
        if self._scope and (objection := self._scope.objection_to_text(sql, self._written, self._contexts)):
            raise Refusal("forbidden", objection)
        if not (may_write or cursor.is_readonly or cursor.is_explain):
            raise Refusal("bad_request", _WRITE_IN_A_QUERY)

    def _authorize(
        self, action: int, first: str | None, second: str | None, schema: str | None, context: str | None
    ) -> int:
        if self._is_own_statement:
            return apsw.SQLITE_OK
        if not self._may_compile:
            self._objection = "the schema may have changed"
            return apsw.SQLITE_DENY
        self._has_compiled = True
        if context is not None:
            self._contexts.add(fold(context))
        elif action in (apsw.SQLITE_INSERT, apsw.SQLITE_UPDATE, apsw.SQLITE_DELETE):
            self._written.add(fold(first or ""))
        objection = _rules.objection(self._ability, self._scope, action, first, second, schema)
        self._objection = self._objection or objection
        return apsw.SQLITE_DENY if objection else apsw.SQLITE_OK

    def _explain(self, error: Exception) -> Refusal | None:
        """None if the fault is the server's or the store's."""
        if isinstance(error, bcv.Error):
            return None
        if self._objection:
            return Refusal("forbidden", self._objection)
        match error:
            case apsw.InterruptError():
                return self._out_of_time()
            case apsw.ConstraintError():
                return Refusal("constraint", str(error))
            case apsw.TooBigError():
                most = self._limits.request_bytes
                return Refusal("value_too_large", f"a value or row exceeds {most} bytes, or the SQL {SQL_BYTES}")
            case apsw.NoMemError() | MemoryError():
                return Refusal("value_too_large", "the statement needs more memory than the server allows")
            case apsw.ReadOnlyError():
                return Refusal("bad_request", _WRITE_IN_A_QUERY)
            case UnicodeDecodeError():
                return Refusal("sql_error", "a text in the result is not UTF-8; select it with CAST(... AS BLOB)")
            case KeyError():
                return Refusal("sql_error", f'"params" has no value named {error}')
        if found := _SERVERS_TABLE.match(str(error)):
            return Refusal("forbidden", f"the table {found[1]} is not allowed")
        # A full-text index that its owner has let drift from its content calls itself corrupt.
        is_stale_index = getattr(error, "extendedresult", None) == apsw.SQLITE_CORRUPT_VTAB
        return Refusal("sql_error", str(error)) if is_stale_index or isinstance(error, _CALLERS_FAULTS) else None

    def _own(self, sql: str, *params: str) -> list[Any]:
        self._is_own_statement = True
        try:
            return self._db.execute(_OWN_MARK + sql, params).fetchall()
        finally:
            self._is_own_statement = False

    def _number(self, pragma: str) -> int:
        return int(self._own(f"PRAGMA {pragma}")[0][0])

    def _roll_back(self) -> None:
        if self._db.in_transaction:
            self._own("ROLLBACK")

    def _changes_since(self, total: int) -> int:
        return self._db.changes() if self._db.total_changes() != total else 0

    def _out_of_time(self) -> Refusal:
        return Refusal("time_limit", f"the SQL ran for more than {self._limits.statement_seconds:g} seconds")

    def _result_too_large(self) -> Refusal:
        return Refusal("result_too_large", f"the result exceeds {self._limits.result_bytes} bytes; ask for fewer rows")

    def _database_too_large(self) -> Refusal:
        return Refusal("database_too_large", f"the database would exceed {self._limits.database_bytes} bytes")


def _starts_with(sql: str, keyword: str) -> bool:
    return (first := first_token(sql)) is not None and first.syntax == keyword


def _column_names(cursor: apsw.Cursor) -> list[str]:
    return [name for name, _ in cursor.get_description()]


def _several_statements() -> Refusal:
    return Refusal("bad_request", '"sql" must be one statement; send several with the action batch')
