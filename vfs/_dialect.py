"""The SQLAlchemy dialect behind `sqlite+bcv:///CONTAINER/NAME`."""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import apsw
from sqlalchemy import URL, Engine, exc, make_url, pool, util
from sqlalchemy.dialects.sqlite.base import SQLiteDialect, SQLiteExecutionContext

from bcv._container import Container, check_seconds
from bcv._errors import InputError
from bcv._location import Location, parse_location
from bcv._session import Auth
from bcv._times import parse_at
from bcv.vfs import _dbapi
from bcv.vfs._connect import connect, split_address

_LONGEST_TIMEOUT = 2_000_000
# SQLAlchemy 2.1 decodes the % escapes of a URL's database, and 2.0 does not.
_DATABASE_IS_DECODED = make_url("sqlite:///%41").database == "A"
_OPTIONS: dict[str, Callable[[str], Any]] = {
    "cache_dir": str,
    "cache_size": int,
    "readonly": util.asbool,
    "create": util.asbool,
    "poll": float,
    # Once, so that "10m" is the same moment to every connection of the pool.
    "at": parse_at,
    "upload": lambda text: text if text in ("close", "commit", "manual") else float(text),
    "timeout": float,
}


class _Context(SQLiteExecutionContext):
    def create_server_side_cursor(self) -> Any:
        return self._dbapi_connection.cursor(stream=True)


class Dialect(SQLiteDialect):
    """Uploads on every commit unless told otherwise, because a pool's connections may never be closed."""

    driver = "bcv"
    supports_statement_cache = True
    supports_server_side_cursors = True
    returns_native_bytes = True
    execution_ctx_cls = _Context
    dbapi_exception_translation_map = util.immutabledict(
        {
            "ConstraintError": "IntegrityError",
            "MismatchError": "IntegrityError",
            "TooBigError": "DataError",
            "CorruptError": "DatabaseError",
            "DamagedError": "DatabaseError",
            "NotADBError": "DatabaseError",
            "BindingsError": "ProgrammingError",
            "InputError": "ProgrammingError",
            "ConnectionClosedError": "ProgrammingError",
            "MisuseError": "InterfaceError",
            "Error": "OperationalError",
        }
    )

    @classmethod
    def import_dbapi(cls) -> Any:
        return _dbapi

    @classmethod
    def get_pool_class(cls, url: URL) -> type[pool.Pool]:
        return pool.QueuePool

    @classmethod
    def engine_created(cls, engine: Engine) -> None:
        """Move a secret out of the address and into the password, which is the only part that SQLAlchemy hides."""
        url = engine.url
        container, name, options = _parse(url)
        location, secret = parse_location(container, None, url.username)
        if secret:
            address = f"{location}/{name if _DATABASE_IS_DECODED else quote(name)}"
            query = location.params | {key: url.query[key] for key in options}
            engine.url = URL.create(url.drivername, location.user, url.password or secret, None, None, address, query)

    def create_connect_args(self, url: URL) -> Any:
        container, name, options = _parse(url)
        location, secret = parse_location(container, None, url.username)
        # The location, so that a relative path stays put when the process changes directory.
        return [location, name], {"user": location.user, "auth": url.password or secret, **options}

    def connect(self, *cargs: Any, **cparams: Any) -> Any:
        return _open(*cargs, **cparams)

    def get_driver_connection(self, connection: Any) -> Any:
        return connection.db

    def _get_server_version_info(self, connection: Any) -> Any:
        return _dbapi.sqlite_version_info

    def retrieve_dbapi_version(self, dbapi: Any) -> Any:
        return tuple(map(int, apsw.apsw_version().split(".")))

    def get_isolation_level_values(self, dbapi_connection: Any) -> Any:
        return list(_dbapi.LEVELS)

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        return dbapi_connection.level

    def set_isolation_level(self, dbapi_connection: Any, level: Any) -> None:
        dbapi_connection.level = level

    def detect_autocommit_setting(self, dbapi_conn: Any) -> bool:
        return bool(dbapi_conn.level == _dbapi.AUTOCOMMIT)

    def is_disconnect(self, e: Any, connection: Any, cursor: Any) -> bool:
        is_inherited = connection is not None and connection.db._own().is_inherited
        return is_inherited or isinstance(e, apsw.ConnectionClosedError)

    def do_ping(self, dbapi_connection: Any) -> bool:
        return not dbapi_connection.db._own().is_inherited and dbapi_connection.db.execute("SELECT 1").get == 1


def _parse(url: URL) -> tuple[str, str, dict[str, Any]]:
    """The container's address, the database's name, and the options. The rest of the query is the module's."""
    if url.host or url.port or not url.database:
        raise exc.ArgumentError(
            "write sqlite+bcv:///s3://bucket/app.db, sqlite+bcv:///relative/folder/app.db "
            "or sqlite+bcv:////absolute/folder/app.db"
        )
    options, parameters = {}, []
    for key, value in url.query.items():
        if not isinstance(value, str):
            raise exc.ArgumentError(f"{key!r} is in the URL's query more than once")
        if key not in _OPTIONS:
            parameters.append(f"{quote(key, safe='')}={quote(value, safe='')}")
            continue
        try:
            options[key] = _OPTIONS[key](value)
        except ValueError as error:
            raise exc.ArgumentError(f"{key} cannot be {value!r}: {error}") from None
    address = url.database
    if "://" in address:
        path, _, query = address.partition("?")
        path = path.replace("%", "%25") if _DATABASE_IS_DECODED else path
        address = "?".join(filter(None, [path, "&".join(filter(None, [query, *parameters]))]))
    elif parameters:
        unknown = parameters[0].partition("=")[0]
        raise exc.ArgumentError(f"there is no option {unknown!r}; for a folder they are: {', '.join(_OPTIONS)}")
    try:
        return *split_address(address), options
    except InputError as error:
        raise exc.ArgumentError(str(error)) from None


def _open(
    location: Location, name: str, *, user: str, auth: Auth, timeout: float = 30, upload: Any = "commit", **options: Any
) -> _dbapi.Connection:
    timeout = min(check_seconds(timeout, "timeout"), _LONGEST_TIMEOUT)
    box = Container(location.container, module=location.storage, user=user, auth=auth)
    db = connect(box, name=name, upload=upload, **options)
    db.create_scalar_function("regexp", _regexp, 2, deterministic=True)
    return _dbapi.Connection(db, timeout)


def _regexp(*arguments: Any) -> bool | None:
    pattern, text = arguments
    return None if pattern is None or text is None else re.search(pattern, text) is not None
