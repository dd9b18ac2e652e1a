"""A container as the rows whose keys start with its name. An object's version is the MD5 of its content."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from sqlalchemy import URL, Connection, event

from bcv import _keys
from bcv._disk import make_folder
from bcv._errors import ConflictError, InputError, NotFoundError, disk_errors
from bcv._session import without_secret
from bcv._store import Entry, Expect, Reply, Store, StoreConfig
from bcv.modules._sql_engine import md5_hex, open_store_engine, parse_url, password_of, sqlite_file, use_wal
from bcv.modules._sql_errors import NATIVE_ERRORS, translate
from bcv.modules._sql_table import (
    DEFAULT_TABLE,
    Table,
    check_size,
    check_size_limit,
    check_table_name,
    run,
    to_datetime,
)

_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_MD5_DIGEST = re.compile(r"md5:([0-9a-f]{32})", re.IGNORECASE)
# PostgreSQL's substr takes 32-bit numbers, and neither database holds a longer blob.
_MAX_OFFSET = 2**31 - 2
_CHEAP_TO_HASH_BYTES = 64 << 10


class SQLStore(Store):
    parameters = frozenset({"url", "table", "create_table", "max_blob_size"})

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        self._url = _database_url(config)
        self._file = sqlite_file(self._url)
        self._table_name = config.params.get("table", DEFAULT_TABLE)
        check_table_name(self._table_name, self._url.get_backend_name())
        self._create_table = _FLAGS.get(config.params.get("create_table", "1").lower())
        if self._create_table is None:
            raise InputError("create_table must be 1 or 0")
        self._max_blob_size = _size_limit(config.params.get("max_blob_size"))
        self._table: Table | None = None
        self._creating = self._in_wal_mode = False
        # SQLite has one writer at a time, and its own polling for the lock starves some of many threads.
        self._write_turn = threading.Lock() if self._file else nullcontext()
        self._engine = open_store_engine(self._url, timeout=config.timeout, connections=config.connections)
        if self._file:
            event.listen(self._engine, "do_connect", self._require_file)

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        with self._connected() as connection:
            table = self._find_table(connection)
            statement, values = _select(table, span, unless)
            row = run(connection, statement, key=self._row_key(key), **values).first()
        if row is None:
            raise NotFoundError("no such object")
        data, version, size, digest, modified, now = row
        if unless is not None and version == unless:
            return None
        data = bytes(data or b"")
        stored = _MD5_DIGEST.fullmatch(str(digest))
        return Reply(
            data=data,
            version=version or md5_hex(data),
            size=None if span is None else size,
            date=to_datetime(now),
            modified=to_datetime(modified),
            md5=bytes.fromhex(stored[1]) if stored else None,
        )

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        check_size(len(data), self._max_blob_size)
        key, version = self._row_key(key), md5_hex(data)
        with self._writing() as (connection, table):
            if isinstance(expect, str):
                stored = table.swap(connection, key, data, version, old_md5=expect)
            else:
                stored = table.write(connection, key, data, version, overwrite=expect is Expect.ANYTHING)
        if not stored:
            raise ConflictError("the object was written or deleted by someone else")
        return version

    def delete(self, key: str) -> None:
        with suppress(NotFoundError), self._writing() as (connection, table):
            table.delete(connection, self._row_key(key))

    def list(self, prefix: str = "") -> Iterator[Entry]:
        with self._connected() as connection:
            table = self._find_table(connection)
            condition, values = table.starting_with(self._row_key(prefix))
            statement = f"SELECT key, {table.sql.size}, {table.modified} FROM {table.name} WHERE {condition}"
            rows = run(connection, statement, **values).all()
        skip = len(self._row_key(""))
        return (Entry(key[skip:], size, to_datetime(modified)) for key, size, modified in rows)

    def create(self) -> None:
        self._row_key("")
        if self._create_table:
            if self._file:
                with disk_errors(f"create the folder {self._file.parent}"):
                    make_folder(self._file.parent)
            with self._write_turn:
                self._creating = True
                try:
                    with self._connected() as connection:
                        self._use_wal(connection)
                        self._table = Table.find_or_create(connection, self._table_name)
                finally:
                    self._creating = False
        with self._connected() as connection:
            self._find_table(connection)

    def destroy(self) -> None:
        """A container is nothing but its rows. The table stays, for others may be using it."""

    def containers(self) -> Sequence[str]:
        suffix = f"/{_keys.MANIFEST}"
        with self._connected() as connection:
            table = self._find_table(connection)
            statement = f"SELECT key FROM {table.name} WHERE {table.sql.exact.format('key')} LIKE :pattern"
            keys = run(connection, statement, pattern=f"%{suffix}").scalars().all()
        return sorted(key.removesuffix(suffix) for key in keys if key.endswith(suffix))

    def url(self, key: str) -> str:
        url = self._url
        database = URL.create(url.get_backend_name(), host=url.host, port=url.port, database=url.database)
        return f"{database}/{self._table_name}/{self.config.container}/{key}"

    def close(self) -> None:
        self._engine.dispose()

    def _row_key(self, key: str) -> str:
        if not self.config.container:
            raise InputError("the sql module needs a container's name")
        return f"{self.config.container}/{key}"

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except NATIVE_ERRORS as native:
            error = translate(native)
            raise type(error)(without_secret(str(error), password_of(self._url))) from None

    @contextmanager
    def _writing(self) -> Iterator[tuple[Connection, Table]]:
        with self._write_turn, self._connected() as connection:
            table = self._find_table(connection)
            self._use_wal(connection)
            yield connection, table

    def _use_wal(self, connection: Connection) -> None:
        # Not on connecting: a reader must leave a file as it found it.
        if self._file and not self._in_wal_mode:
            use_wal(connection.connection.dbapi_connection)
            self._in_wal_mode = True

    def _find_table(self, connection: Connection) -> Table:
        self._table = self._table or Table.find(connection, self._table_name)
        if self._table is None:
            remedy = "create the container first" if self._create_table else "create_table=0 forbids making it"
            raise NotFoundError(f"the database has no table {self._table_name!r}; check the name, or {remedy}")
        return self._table

    def _require_file(self, *_: Any) -> None:
        """Connecting would leave an empty database at a mistyped path."""
        with disk_errors(f"open {self._file}"):
            if self._file and not self._creating and not self._file.exists():
                raise NotFoundError(f"there is no file {self._file}; check the url, or create the container first")


def _database_url(config: StoreConfig) -> URL:
    if not config.params.get("url"):
        raise InputError("the sql module needs a database, as in sql?url=sqlite:///objects.db")
    url = parse_url(config.params["url"])
    if url.get_backend_name() == "postgresql":
        return url.set(username=url.username or config.user or None, password=config.secret or None)
    if url.get_driver_name() != "pysqlite" or sqlite_file(url) is None:
        raise InputError("the sql module keeps SQLite's objects in a file, as in sql?url=sqlite:///objects.db")
    return url


def _size_limit(text: str | None) -> int | None:
    if text is None:
        return None
    limit = int(text) if re.fullmatch(r"[0-9]{1,18}", text) else 0
    check_size_limit(limit)
    return limit


def _select(table: Table, span: range | None, unless: str | None) -> tuple[str, dict[str, object]]:
    """Select the data, the version (NULL when the caller can hash the data), size, digest, time and clock."""
    sql, digest = table.sql, table.optional("digest")
    data, version = sql.data, f"md5({sql.data})"
    values: dict[str, object] = {"unless": unless}
    if span is not None:
        start = min(span.start, _MAX_OFFSET)
        values |= {"start": start + 1, "count": max(0, min(span.stop, _MAX_OFFSET) - start)}
        data = f"substr({data}, :start, :count)"
    if unless is not None:
        data = f"CASE WHEN {version} <> :unless THEN {data} END"
    elif span is None:
        version = "NULL"
    elif "digest" in table.columns:
        # Hashing a whole block for each range would cost more than the range saves. A stale digest can do no
        # harm here, for conditions are always tested against the data.
        usable = f"{sql.size} > {_CHEAP_TO_HASH_BYTES} AND length(digest) = 36 AND substr(digest, 1, 4) = 'md5:'"
        version = f"CASE WHEN {usable} THEN lower(substr(digest, 5)) ELSE {version} END"
    columns = f"{data}, {version}, {sql.size}, {digest}, {table.modified}, {sql.now}"
    return f"SELECT {columns} FROM {table.name} WHERE {table.is_key}", values
