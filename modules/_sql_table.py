"""The table of objects, and the statements that the store and the backend share."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, Self

from sqlalchemy import Connection, exc, text

from bcv._errors import InputError, NotFoundError, StoreError
from bcv.modules._sql_errors import translate

DEFAULT_TABLE = "remote_store_objects"
_POSTGRES_NAME_BYTES = 63


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The pieces of SQL that differ."""

    columns: str
    exact: str
    """Wraps a key so that it compares byte by byte, whatever the column's type and collation."""
    data: str
    size: str
    now: str
    update: str
    isolation: Literal["SERIALIZABLE", "READ COMMITTED"]


_DIALECTS = {
    "sqlite": Dialect(
        columns="key TEXT PRIMARY KEY, data BLOB NOT NULL, size INTEGER NOT NULL, modified_at REAL NOT NULL",
        exact="{} COLLATE BINARY",
        # Other tools can leave text in a BLOB column.
        data="coalesce(CAST(data AS BLOB), x'')",
        # The length of the bare column comes from the row's header, without reading the blob.
        size="CASE typeof(data) WHEN 'blob' THEN length(data) ELSE coalesce(length(CAST(data AS BLOB)), 0) END",
        # SQLite runs in this process, and its own clock drops the microseconds.
        now=":now",
        # Overrides a table's ON CONFLICT REPLACE, which would silently drop the row in the way.
        update="UPDATE OR ABORT",
        isolation="SERIALIZABLE",
    ),
    "postgresql": Dialect(
        # PostgreSQL's REAL would round today's times to two minutes. "C" lets the index serve prefix scans.
        columns='key TEXT COLLATE "C" PRIMARY KEY, data BYTEA NOT NULL, size BIGINT NOT NULL, '
        "modified_at DOUBLE PRECISION NOT NULL",
        exact='CAST({} AS TEXT) COLLATE "C"',
        data="coalesce(data, '')",
        size="coalesce(octet_length(data), 0)",
        now="CAST(extract(epoch FROM clock_timestamp()) AS DOUBLE PRECISION)",
        update="UPDATE",
        isolation="READ COMMITTED",
    ),
}


def check_table_name(name: str, dialect: str) -> None:
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InputError("the table's name must be printable text, and not empty")
    if dialect == "postgresql" and len(name.encode()) > _POSTGRES_NAME_BYTES:
        raise InputError(f"PostgreSQL would cut the table's name short: it may have {_POSTGRES_NAME_BYTES} bytes")


def check_size_limit(limit: int | None) -> None:
    if limit is not None and (not isinstance(limit, int) or isinstance(limit, bool) or limit <= 0):
        raise InputError("max_blob_size must be a positive whole number of bytes")


def check_size(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise InputError(f"the content is larger than max_blob_size, which is {limit} bytes")


def to_datetime(seconds: Any) -> datetime | None:
    """None for whatever another tool left there that is not a time."""
    try:
        return datetime.fromtimestamp(seconds, UTC)
    except (TypeError, ValueError, OverflowError, OSError):
        return None


def run(connection: Connection, statement: str, **values: object) -> Any:
    return connection.execute(text(statement), {"now": time.time(), **values})


def _quoted(name: str) -> str:
    # The backslash keeps SQLAlchemy from taking ":word" for a parameter.
    return '"' + name.replace('"', '""').replace(":", r"\:") + '"'


@dataclass(frozen=True)
class Table:
    """A table that exists. Only its quoted name and fixed text enter a statement; all else is bound."""

    name: str
    sql: Dialect
    columns: frozenset[str]

    @classmethod
    def find(cls, connection: Connection, name: str) -> Self | None:
        try:
            with run(connection, f"SELECT * FROM {_quoted(name)} LIMIT 0") as result:
                columns = frozenset(map(str.lower, result.keys()))
        except exc.DBAPIError as error:
            if not isinstance(translate(error), NotFoundError):
                raise
            connection.rollback()
            return None
        if not columns >= {"key", "data"}:
            raise InputError(f"the table {name!r} needs the columns 'key' and 'data'; name another table")
        return cls(_quoted(name), _DIALECTS[connection.dialect.name], columns)

    @classmethod
    def find_or_create(cls, connection: Connection, name: str) -> Self:
        # Looking first spares users of an existing table the right to create one.
        if table := cls.find(connection, name):
            return table
        columns = f"{_DIALECTS[connection.dialect.name].columns}, content_type TEXT, digest TEXT, extra TEXT"
        try:
            run(connection, f"CREATE TABLE {_quoted(name)} ({columns})")
            if connection.dialect.name == "postgresql":
                # Uncompressed, so that the server reads only the part that a ranged get asks for.
                run(connection, f"ALTER TABLE {_quoted(name)} ALTER data SET STORAGE EXTERNAL")
            connection.commit()
        except exc.DBAPIError:
            # Another client may have created it meanwhile, which IF NOT EXISTS does not cover in PostgreSQL.
            connection.rollback()
            if not cls.find(connection, name):
                raise
        if table := cls.find(connection, name):
            return table
        raise StoreError(f"the table {name!r} was dropped as soon as it was created")

    def optional(self, column: str) -> str:
        return column if column in self.columns else "NULL"

    @property
    def modified(self) -> str:
        return f"CAST({self.optional('modified_at')} AS DOUBLE PRECISION)"

    @property
    def is_key(self) -> str:
        """The row `:key`. The first test uses the index, and the second overrules a collation that ignores case."""
        return f"key = :key AND {self.sql.exact.format('key')} = CAST(:key AS TEXT)"

    def starting_with(self, prefix: str) -> tuple[str, dict[str, object]]:
        """A condition and its values. Not LIKE, which ignores case in SQLite and has wildcards."""
        condition = f"{self.sql.exact.format('substr(key, 1, :length)')} = :prefix"
        values: dict[str, object] = {"length": len(prefix), "prefix": prefix}
        folder, slash, _ = prefix.rpartition("/")
        if slash:
            # A range for the index: "0" is the character after "/".
            key = self.sql.exact.format("key")
            condition += f" AND {key} >= :low AND {key} < :high"
            values |= {"low": f"{folder}/", "high": f"{folder}0"}
        return condition, values

    def has(self, connection: Connection, key: str) -> bool:
        return run(connection, f"SELECT 1 FROM {self.name} WHERE {self.is_key}", key=key).first() is not None

    def delete(self, connection: Connection, key: str) -> bool:
        return bool(run(connection, f"DELETE FROM {self.name} WHERE {self.is_key}", key=key).rowcount)

    def write(self, connection: Connection, key: str, data: bytes, md5: str, *, overwrite: bool) -> bool:
        """Store the row in one statement. False if the key is taken and may not be overwritten."""
        cells = self._written_cells()
        source = f"VALUES (:target, {', '.join(cells.values())})"
        if self._insert(connection, cells, source, overwrite, target=key, **_content(data, md5)):
            return True
        self.refuse_twin(connection, key)
        return False

    def swap(self, connection: Connection, key: str, data: bytes, md5: str, *, old_md5: str) -> bool:
        """Replace the row if its content is still the old one.

        The database hashes the data itself: a digest or a time may be absent, or left stale by another tool.
        """
        changes = ", ".join(f"{column} = {value}" for column, value in self._written_cells().items())
        statement = f"UPDATE {self.name} SET {changes} WHERE {self.is_key} AND md5({self.sql.data}) = :old"
        return bool(run(connection, statement, key=key, old=old_md5, **_content(data, md5)).rowcount)

    def copy(self, connection: Connection, key: str, target: str, *, overwrite: bool) -> bool:
        """Copy inside the database. False if `key` is missing or `target` is in the way."""
        kept = {column: column for column in ("data", "size", "content_type", "digest", "extra")}
        cells = self._present(kept | {"modified_at": self.sql.now})
        source = f"SELECT :target, {', '.join(cells.values())} FROM {self.name} WHERE {self.is_key}"
        return self._insert(connection, cells, source, overwrite, key=key, target=target)

    def refuse_twin(self, connection: Connection, key: str) -> None:
        """A primary key that ignores case cannot hold both "a" and "A". Say so, or callers would retry for ever."""
        statement = f"SELECT key FROM {self.name} WHERE key = :key"
        if (twin := run(connection, statement, key=key).scalar()) not in (None, key):
            raise InputError(f"the table's collation cannot tell {key!r} from the existing key {twin!r}")

    def _insert(
        self, connection: Connection, cells: Mapping[str, str], source: str, overwrite: bool, **values: object
    ) -> bool:
        action = "NOTHING"
        if overwrite:
            changes = ", ".join(f"{column} = excluded.{column}" for column in cells)
            old, new = self.sql.exact.format("old_row.key"), self.sql.exact.format("excluded.key")
            action = f"UPDATE SET {changes} WHERE {old} = {new}"
        into = f"{self.name} AS old_row (key, {', '.join(cells)})"
        return bool(run(connection, f"INSERT INTO {into} {source} ON CONFLICT (key) DO {action}", **values).rowcount)

    def _written_cells(self) -> dict[str, str]:
        return self._present({"data": ":data", "size": ":size", "modified_at": self.sql.now, "digest": ":digest"})

    def _present(self, cells: Mapping[str, str]) -> dict[str, str]:
        return {column: value for column, value in cells.items() if column in self.columns}


def _content(data: bytes, md5: str) -> dict[str, object]:
    return {"data": data, "size": len(data), "digest": f"md5:{md5}"}
