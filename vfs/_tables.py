"""Puts the virtual tables on a connection, and serves the read-only ones."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import apsw

from bcv._errors import InputError
from bcv._remote import Remote
from bcv.vfs import _handles
from bcv.vfs._backend import Backend, Mount, Row
from bcv.vfs._handles import Handle, find_handle
from bcv.vfs._kv_table import KeyValueSession, KeyValueTable
from bcv.vfs._vtab import Module, Table

_COLUMNS = {
    "bcv_container": "name TEXT, storage TEXT, user TEXT, container TEXT, ncleanup INTEGER",
    "bcv_database": "container TEXT, database TEXT, nblock INTEGER, ncache INTEGER, ndirty INTEGER, walfile BOOLEAN, "
    "state TEXT, nclient INTEGER, nprefetch INTEGER, ntrans INTEGER",
    "bcv_block": "container TEXT, database TEXT, blockno INTEGER, blockid TEXT, cache BOOLEAN, dirty BOOLEAN",
    "bcv_stat": "name TEXT, value",
    "bcv_http_log": "id INTEGER, start_time TEXT, end_time TEXT, method TEXT, client TEXT, logmsg TEXT, uri TEXT, "
    "httpcode INTEGER",
}
_KEY_VALUE_COLUMNS = "name TEXT PRIMARY KEY, value"


@dataclass(frozen=True)
class Owner:
    backend: Backend
    mount: Mount | None
    check_usable: Callable[[], None]


def register_vtabs(connection: apsw.Connection) -> None:
    """Add the bcv_ tables to a connection that only ATTACHes a cloud database. The VFS's own have them already."""
    _handles.connections[connection.sqlite3_pointer()] = connection
    add_tables(connection, None)


def add_tables(connection: apsw.Connection, fallback: Owner | None) -> None:
    # Weakly, or a dropped connection would stay open until the next garbage collection.
    reference = weakref.ref(connection)

    def handles() -> list[Handle]:
        live = reference()
        return [handle for schema in live.db_names() if (handle := find_handle(live, schema))] if live else []

    def rows(table: str) -> Callable[[], Sequence[Row]]:
        def read() -> Sequence[Row]:
            owner: Owner | None = fallback or next((handle.owner for handle in handles()), None)
            if owner is None:
                raise InputError(f"{table} needs a cloud database: this connection has none open or attached")
            owner.check_usable()
            return owner.backend.rows(table)

        return read

    def remote() -> Remote:
        for handle in handles():
            if handle.owner.mount:
                handle.owner.check_usable()
                store: Remote = handle.owner.mount.remote
                return store.labelled("", handle.caller.client)
        raise InputError("bcv_kv belongs to a container: open or attach /ALIAS or /ALIAS/NAME")

    def add(name: str, columns: str, make: Callable[[], Table], **options: Any) -> None:
        module: Any = Module(f"CREATE TABLE x({columns})", make)
        connection.create_module(name, module, eponymous_only=True, **options)

    for name, columns in _COLUMNS.items():
        add(name, columns, lambda name=name: Table(rows(name)), read_only=True)  # type: ignore[misc]
    session = KeyValueSession(reference, remote)
    add("bcv_kv", _KEY_VALUE_COLUMNS, lambda: KeyValueTable(session), iVersion=2)
    add("bcv_kv_meta", _KEY_VALUE_COLUMNS, lambda: Table(session.meta, session.cursors), read_only=True)
