"""The table of objects as a tree of files."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, BinaryIO, Self, TypeVar

from sqlalchemy import Connection, Engine

from bcv._errors import Error, ExistsError, InputError, UnavailableError
from bcv._session import without_secret
from bcv.modules._sql_engine import check_dialect, md5_hex, open_engine, parse_url, password_of, set_backend_pragmas
from bcv.modules._sql_errors import (
    NATIVE_ERRORS,
    AlreadyExists,
    BackendUnavailable,
    CapabilityNotSupported,
    DirectoryNotEmpty,
    NotFound,
    RemoteStoreError,
    translate,
)
from bcv.modules._sql_files import Capability, FileInfo, FolderInfo, clean_path, file_key, folder_prefix, parse_glob
from bcv.modules._sql_table import (
    DEFAULT_TABLE,
    Table,
    check_size,
    check_size_limit,
    check_table_name,
    run,
    to_datetime,
)

T = TypeVar("T")
_CHUNK_BYTES = 1 << 20


class SQLBlobBackend:
    """Files as rows of a table in SQLite or PostgreSQL. A folder exists while it holds a file.

    Give a SQLAlchemy `url`, or an `engine`, which stays yours to dispose of. Each change is one transaction.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        engine: Engine | None = None,
        table_name: str = DEFAULT_TABLE,
        create_table: bool = True,
        max_blob_size: int | None = None,
    ) -> None:
        if url is not None and engine is None:
            engine = open_engine(parse_url(url))
        elif url is not None or not isinstance(engine, Engine):
            raise InputError("give exactly one of url and engine (a SQLAlchemy Engine)")
        check_dialect(engine.dialect.name)
        check_table_name(table_name, engine.dialect.name)
        check_size_limit(max_blob_size)
        self._engine, self._owns_engine = engine, url is not None
        self._table_name, self._max_blob_size = table_name, max_blob_size
        set_backend_pragmas(engine)
        try:
            with self._connected() as connection:
                table = (Table.find_or_create if create_table else Table.find)(connection, table_name)
            if table is None:
                raise RemoteStoreError(f"there is no table {table_name!r}, and create_table=False forbids making it")
        except BaseException:
            self.close()
            raise
        self._table = table

    def __repr__(self) -> str:
        return f"SQLBlobBackend(dialect={self._engine.dialect.name!r}, table={self._table_name!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def name(self) -> str:
        return "sql-blob"

    @property
    def capabilities(self) -> frozenset[Capability]:
        return frozenset(Capability)

    def read(self, path: str) -> BinaryIO:
        """Return a seekable stream. The whole file is in memory."""
        return io.BufferedReader(io.BytesIO(self.read_bytes(path)))

    def read_bytes(self, path: str) -> bytes:
        return bytes(self._row(path, self._table.sql.data)[0])

    def write(self, path: str, content: bytes | BinaryIO, *, overwrite: bool = False) -> None:
        key, data = file_key(path), _content_bytes(content, self._max_blob_size)
        with self._connected() as connection:
            if not self._table.write(connection, key, data, md5_hex(data), overwrite=overwrite):
                raise _taken(key)

    def write_atomic(self, path: str, content: bytes | BinaryIO, *, overwrite: bool = False) -> None:
        self.write(path, content, overwrite=overwrite)

    @contextmanager
    def open_atomic(self, path: str, *, overwrite: bool = False) -> Iterator[BinaryIO]:
        """Yield a buffer, and store it if the block ends without an exception."""
        key = file_key(path)
        if not overwrite and self.is_file(key):
            raise _taken(key)
        buffer = _Buffer()
        yield buffer
        self.write(key, buffer.getvalue(), overwrite=overwrite)

    def delete(self, path: str, *, missing_ok: bool = False) -> None:
        key = file_key(path)
        with self._connected() as connection:
            if not self._table.delete(connection, key) and not missing_ok:
                raise _missing(key)

    def delete_folder(self, path: str, *, recursive: bool = False, missing_ok: bool = False) -> None:
        prefix = folder_prefix(path)
        if recursive:
            condition, values = self._table.starting_with(prefix)
            with self._connected() as connection:
                if run(connection, f"DELETE FROM {self._table.name} WHERE {condition}", **values).rowcount:
                    return
        elif self._rows(prefix, "1", "LIMIT 1"):
            raise DirectoryNotEmpty(f"the folder {path!r} holds files; pass recursive=True to delete them too")
        if not missing_ok:
            raise NotFound(f"there is no folder {path!r}")

    def exists(self, path: str) -> bool:
        return self.is_folder(path) or self.is_file(path)

    def is_file(self, path: str) -> bool:
        key = clean_path(path)
        with self._connected() as connection:
            return bool(key) and self._table.has(connection, key)

    def is_folder(self, path: str) -> bool:
        prefix = folder_prefix(path)
        return not prefix or bool(self._rows(prefix, "1", "LIMIT 1"))

    def list_files(
        self, path: str = "", *, recursive: bool = False, max_depth: int | None = None
    ) -> Iterator[FileInfo]:
        """Yield files in order of path. `max_depth` overrules `recursive`: 0 is the folder's own files."""
        if max_depth is None:
            max_depth = None if recursive else 0
        elif not isinstance(max_depth, int) or max_depth < 0:
            raise InputError("max_depth must be a whole number, 0 or more")
        prefix = folder_prefix(path)
        files = self._files(prefix)
        return (file for file in files if max_depth is None or file.path.count("/", len(prefix)) <= max_depth)

    def list_folders(self, path: str = "") -> Iterator[str]:
        """Yield the names of the folders directly inside, in order."""
        prefix = folder_prefix(path)
        splits = (key[len(prefix) :].partition("/") for (key,) in self._rows(prefix, "key"))
        return iter(sorted({name for name, slash, _ in splits if name and slash}))

    def glob(self, pattern: str) -> Iterator[FileInfo]:
        """`*` and `?` match within a name, and `**` as a whole part matches any number of folders."""
        prefix, expression = parse_glob(pattern)
        return (file for file in self._files(prefix) if expression.fullmatch(file.path))

    def get_file_info(self, path: str) -> FileInfo:
        return _file_info(self._row(path, self._info_columns()))

    def get_folder_info(self, path: str = "") -> FolderInfo:
        prefix = folder_prefix(path)
        [(count, size, modified)] = self._rows(
            prefix, f"count(*), sum({self._table.sql.size}), max({self._table.modified})"
        )
        if prefix and not count:
            raise NotFound(f"there is no folder {path!r}")
        return FolderInfo(path=prefix[:-1], file_count=count, total_size=size or 0, modified_at=to_datetime(modified))

    def move(self, src: str, dst: str, *, overwrite: bool = False) -> None:
        source, target, table = file_key(src), file_key(dst), self._table
        with self._connected() as connection:
            # A borrowed engine may commit each statement, and a failed move would then have deleted the target.
            connection.execution_options(isolation_level=table.sql.isolation)
            if not table.has(connection, source):
                raise _missing(source)
            if not overwrite and table.has(connection, target):
                raise _taken(target)
            if overwrite and target != source:
                table.delete(connection, target)
            statement = f"{table.sql.update} {table.name} SET key = :target WHERE {table.is_key}"
            if not run(connection, statement, key=source, target=target).rowcount:
                raise _missing(source)

    def copy(self, src: str, dst: str, *, overwrite: bool = False) -> None:
        source, target = file_key(src), file_key(dst)
        with self._connected() as connection:
            if not self._table.copy(connection, source, target, overwrite=overwrite):
                if not self._table.has(connection, source):
                    raise _missing(source)
                self._table.refuse_twin(connection, target)
                raise _taken(target)

    def check_health(self) -> None:
        """Raise `BackendUnavailable` unless the database answers."""
        try:
            with self._connected() as connection:
                run(connection, "SELECT 1").all()
        except RemoteStoreError as error:
            raise BackendUnavailable(str(error)) from None

    def close(self) -> None:
        if self._owns_engine:
            self._engine.dispose()

    def unwrap(self, kind: type[T]) -> T:
        """`unwrap(sqlalchemy.Engine)` returns the engine."""
        if kind is Engine and isinstance(self._engine, kind):
            return self._engine
        raise CapabilityNotSupported(f"SQLBlobBackend wraps a SQLAlchemy Engine, not {kind!r}")

    def _row(self, path: str, columns: str) -> Sequence[Any]:
        key, table = file_key(path), self._table
        with self._connected() as connection:
            row: Sequence[Any] | None = run(
                connection, f"SELECT {columns} FROM {table.name} WHERE {table.is_key}", key=key
            ).first()
        if row is None:
            raise _missing(key)
        return row

    def _rows(self, prefix: str, columns: str, limit: str = "") -> list[Any]:
        condition, values = self._table.starting_with(prefix)
        with self._connected() as connection:
            return list(
                run(connection, f"SELECT {columns} FROM {self._table.name} WHERE {condition} {limit}", **values)
            )

    def _files(self, prefix: str) -> list[FileInfo]:
        return sorted(map(_file_info, self._rows(prefix, self._info_columns())), key=lambda file: file.path)

    def _info_columns(self) -> str:
        table = self._table
        optional = map(table.optional, ("content_type", "digest", "extra"))
        return ", ".join(("key", table.sql.size, table.modified, *optional))

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        """Commit at the end, or roll back on an exception."""
        connection = None
        try:
            with self._engine.connect() as connection:
                yield connection
                connection.commit()
        except NATIVE_ERRORS as native:
            error = translate(native)
            kind: type[Error] = RemoteStoreError
            if connection is None or isinstance(error, UnavailableError):
                kind = BackendUnavailable
            elif isinstance(error, ExistsError):
                kind = AlreadyExists
            raise kind(without_secret(f"{self!r}: {error}", password_of(self._engine.url))) from None


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """Keep the content: wrappers such as TextIOWrapper close what they were given."""


def _missing(key: str) -> NotFound:
    return NotFound(f"there is no file {key!r}")


def _taken(key: str) -> AlreadyExists:
    return AlreadyExists(f"the file {key!r} exists; pass overwrite=True to replace it")


def _content_bytes(content: bytes | BinaryIO, limit: int | None) -> bytes:
    if isinstance(content, bytes | bytearray | memoryview):
        data = bytes(content)
        check_size(len(data), limit)
        return data
    if not hasattr(content, "read"):
        raise InputError(f"the content must be bytes or a binary stream, not {type(content).__name__}")
    buffer = io.BytesIO()
    while (chunk := content.read(_CHUNK_BYTES)) != b"":
        if not isinstance(chunk, bytes | bytearray):
            raise InputError("the content's stream must be a blocking one, opened in binary mode")
        buffer.write(chunk)
        check_size(buffer.tell(), limit)
    return buffer.getvalue()


def _file_info(row: Sequence[Any]) -> FileInfo:
    key, size, modified, content_type, digest, extra = row
    # One row with malformed metadata must not make its folder unlistable.
    with suppress(TypeError, ValueError):
        extra = json.loads(extra)
    return FileInfo(
        path=key,
        size=size,
        modified_at=to_datetime(modified) or datetime.min,
        content_type=content_type,
        digest=digest,
        extra=extra if isinstance(extra, dict) else {},
    )
