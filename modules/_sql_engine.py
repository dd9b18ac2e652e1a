"""Opens SQLAlchemy engines and sets up their connections."""

import hashlib
import itertools
import math
import os
import sqlite3
import time
import weakref
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from sqlalchemy import URL, Engine, QueuePool, create_engine, event, exc, make_url

from bcv._errors import InputError
from bcv._retry import backoff

_WAL_WAIT_SECONDS = 3
_file_engines: weakref.WeakSet[Engine] = weakref.WeakSet()


def parse_url(text: str | URL) -> URL:
    """No error quotes the text, which may hold a password."""
    try:
        url = make_url(text)
    except (exc.ArgumentError, ValueError):
        raise InputError("the url must look like sqlite:///file.db or postgresql://user@host/database") from None
    if "@" in (url.host or ""):
        raise InputError("the url's password holds an @: write it as %40")
    if url.drivername == "postgres":
        url = url.set(drivername="postgresql")
    check_dialect(url.get_backend_name())
    return url


def check_dialect(name: str) -> None:
    if name not in ("sqlite", "postgresql"):
        raise InputError(f"objects can be kept in sqlite or postgresql, not in {name}")


def password_of(url: URL) -> str | None:
    return url.password or next(iter(url.normalized_query.get("password", ())), None)


def sqlite_file(url: URL) -> Path | None:
    """None for a server, or a database in memory."""
    if url.get_backend_name() != "sqlite" or url.query.get("mode") == "memory":
        return None
    name = url.database or ""
    if "uri" in url.query and name.startswith("file:"):
        name = unquote(urlsplit(name).path)
    return None if name in ("", ":memory:") else Path(name).absolute()


def open_engine(url: URL, **options: Any) -> Engine:
    try:
        if url.get_dialect().is_async:
            raise InputError(f"the driver {url.drivername} is asynchronous; use sqlite:// or postgresql+psycopg://")
        engine = create_engine(url, hide_parameters=True, **options)
    except ImportError as error:
        package = "'psycopg[binary]'" if url.get_driver_name() == "psycopg" else url.get_driver_name()
        raise InputError(f"{error.name or 'the driver'} is not installed: pip install {package}") from None
    except InputError:
        raise
    except (exc.SQLAlchemyError, ValueError, TypeError):
        raise InputError(f"the {url.drivername} url has an unknown driver, or a part that it does not take") from None
    if sqlite_file(url):
        _file_engines.add(engine)
    return engine


def _close_idle_files() -> None:
    """A child that inherits an open SQLite file believes that it holds the parent's locks, and so takes none."""
    for engine in list(_file_engines):
        engine.pool.dispose()


os.register_at_fork(before=_close_idle_files)


def use_wal(connection: Any) -> None:
    """SQLite does not wait for rivals while it changes the journal mode, so we do."""
    deadline = time.monotonic() + _WAL_WAIT_SECONDS
    for attempt in itertools.count(1):
        try:
            connection.execute("PRAGMA journal_mode=WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            code = error.sqlite_errorcode & 0xFF
            if code == sqlite3.SQLITE_READONLY:
                return
            if code != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(backoff(attempt, first=0.005, longest=0.5))


def set_backend_pragmas(engine: Engine) -> None:
    # At checkout rather than connect: a borrowed engine's pool may hold connections already.
    if engine.dialect.name == "sqlite" and not event.contains(engine, "checkout", _set_pragmas_once):
        event.listen(engine, "checkout", _set_pragmas_once)


def _set_pragmas_once(connection: Any, record: Any, _proxy: Any) -> None:
    if "bcv_pragmas" not in record.info:
        use_wal(connection)
        connection.execute("PRAGMA synchronous=NORMAL")
        record.info["bcv_pragmas"] = True


def open_store_engine(url: URL, *, timeout: float, connections: int) -> Engine:
    """An engine on which each statement is a durable transaction: a client that hangs holds no lock."""
    prepare: Callable[[Any, float], None]
    if url.get_backend_name() == "sqlite":
        prepare, defaults = _prepare_sqlite, {"timeout": str(timeout)}
    else:
        prepare, defaults = _prepare_postgres, {"connect_timeout": str(max(2, math.ceil(timeout)))}
    engine = open_engine(
        url.set(query={**defaults, **url.query}),
        isolation_level="AUTOCOMMIT",
        poolclass=QueuePool,
        pool_size=connections,
        max_overflow=-1,
    )
    event.listen(engine, "connect", lambda connection, _record: prepare(connection, timeout), insert=True)
    return engine


def _prepare_sqlite(connection: Any, _timeout: float) -> None:
    connection.create_function("md5", 1, md5_hex, deterministic=True)
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute("PRAGMA fullfsync=ON")


def _prepare_postgres(connection: Any, timeout: float) -> None:
    if type(connection).__module__ == "psycopg":
        _limit_silence(connection, timeout)
    with closing(connection.cursor()) as cursor:
        # Every other level waits for the local disk, and may also wait for a standby that we must not skip.
        cursor.execute(
            "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
        )
        # Or a write that we gave up on would stay queued on the server.
        cursor.execute(f"SET lock_timeout = {min(math.ceil(timeout * 1000), 2**31 - 1)}")
    connection.commit()


def _limit_silence(connection: Any, timeout: float) -> None:
    """libpq has no read timeout. psycopg resumes its protocol generators a few times a second, so watch those."""
    import psycopg

    wait, socket = type(connection).wait, connection.pgconn
    # Weak, so that a connection that is dropped is closed at once.
    owner = weakref.ref(connection)

    def watched(steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        heard = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif time.monotonic() - heard > timeout:
                    socket.finish()
                    raise psycopg.OperationalError(f"timed out: the server was silent for {timeout:g} seconds")
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value

    connection.wait = lambda steps, *args, **options: wait(owner(), watched(steps), *args, **options)


def md5_hex(data: bytes | None) -> str:
    return hashlib.md5(data or b"", usedforsecurity=False).hexdigest()
