"""The databases of one container that have local files: opened on demand, and closed again when idle."""

import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bcv._errors import Error, InputError
from bcv._manifest import Layout
from bcv.vfs._database import Database, Site
from bcv.vfs._handles import Users
from bcv.vfs._signals import uninterrupted
from bcv.vfs._state import Kind, Local

_IDLE_KEPT_OPEN = 4


class Catalog:
    """Its lock is never held across a request, so connections open while an upload runs."""

    def __init__(
        self,
        site: Site,
        locals_: dict[str, Local],
        users: Users,
        *,
        stored: Callable[[str], Layout | None],
        block_size: Callable[[], int],
        forget: Callable[[Local], None],
    ) -> None:
        self._site, self._users = site, users
        self._stored, self._block_size, self._forget = stored, block_size, forget
        self._databases = {name: Database(site, local) for name, local in locals_.items()}
        self._opened: dict[str, Database] = {}
        self._closed = False
        self.lock = threading.RLock()

    def locals(self) -> list[Local]:
        with self.lock:
            return [database.local for database in self._databases.values()]

    def local(self, name: str) -> Local | None:
        database = self._databases.get(name)
        return database.local if database else None

    @contextmanager
    def using(self, name: str, *, before_setup: Callable[[Layout], None] | None = None) -> Iterator[Database]:
        """The database, open. One that the container does not have comes as `Kind.ABSENT`."""
        with self.lock:
            if self._closed:
                raise InputError("the container has been detached, or its VFS closed")
            database = self._find(name, before_setup)
            database.open()
            self._opened.pop(name, None)
            self._opened[name] = database
            database.pins += 1
        try:
            yield database
        finally:
            with self.lock:
                database.pins -= 1
                for idle in [d for d in self._opened.values() if self._is_idle(d)][:-_IDLE_KEPT_OPEN]:
                    with suppress(Error):
                        self._put_away(idle)

    def _find(self, name: str, before_setup: Callable[[Layout], None] | None) -> Database:
        stored = self._stored(name)
        database = self._databases.get(name)
        if database and database.local.base != stored and self._is_idle(database):
            # With nothing to lose and nobody reading, it may as well start at the newest version known.
            database.open()
            if self._is_disposable(database):
                self._put_away(database)
                database = None
        if database is None:
            if stored and before_setup:
                before_setup(stored)
            kind, size = Kind.STORED if stored else Kind.ABSENT, self._block_size()
            local = Local(stem=secrets.token_hex(16), name=name, kind=kind, block_size=size, origin=stored)
            with uninterrupted():
                self._site.save(local)
                database = self._databases[name] = Database(self._site, local)
        return database

    def _is_idle(self, database: Database) -> bool:
        return not database.pins and not self._users.of(database.name)

    def _is_disposable(self, database: Database) -> bool:
        local = database.local
        return local.kind in (Kind.STORED, Kind.ABSENT) and not local.attempts and not database.has_changes()

    def _put_away(self, database: Database) -> None:
        if self._is_disposable(database):
            self._remove(database)
        database.close()
        self._opened.pop(database.name, None)

    def _remove(self, database: Database) -> None:
        self._opened.pop(database.name, None)
        # Files that outlived their record would stay for ever. But a new database needs its page 1 while it has one.
        is_new = database.local.kind is Kind.NEW
        with uninterrupted():
            if not is_new:
                database.remove()
            self._forget(database.local)
            del self._databases[database.name]
            if is_new:
                database.remove()

    def remove_all(self) -> None:
        """None may have changes or connections."""
        with self.lock:
            for database in list(self._databases.values()):
                self._remove(database)

    def disable(self, error: Callable[[], Error]) -> None:
        for database in list(self._opened.values()):
            database.disable(error)

    def close(self) -> None:
        """Connections must have been disabled."""
        with self.lock:
            self._closed = True
            for database in list(self._opened.values()):
                with suppress(Error):
                    self._put_away(database)
                database.close()
