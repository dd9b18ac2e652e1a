"""The container's key-value object: a small SQLite file, read whole and replaced by compare-and-swap."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import apsw

from bcv import _keys
from bcv._errors import ConflictError, DamagedError, Error, NotFoundError, StoreError
from bcv._remote import Remote
from bcv._store import Expect, Reply

_SCHEMA = "CREATE TABLE kv(i INTEGER PRIMARY KEY, k UNIQUE NOT NULL, v)"
# Each write leaves a random mark, so that no two files are equal and a writer whose reply was lost can find its own.
_MARK = """
    CREATE TABLE IF NOT EXISTS writes(i INTEGER PRIMARY KEY, mark BLOB);
    INSERT INTO writes(mark) VALUES(?);
    DELETE FROM writes WHERE i <= last_insert_rowid() - 200;
"""


class KeyValues:
    """One snapshot, as an in-memory database with the table `kv(i, k, v)`."""

    def __init__(self, remote: Remote, reply: Reply | None) -> None:
        self._remote = remote.labelled("write bcv_kv")
        self._expect: str | Expect = reply.version if reply else Expect.NOTHING
        self.date = reply.date if reply else None
        self.modified = reply.modified if reply else None
        self.db = apsw.Connection(":memory:")
        self.db.config(apsw.SQLITE_DBCONFIG_ENABLE_TRIGGER, 0)
        self.db.config(apsw.SQLITE_DBCONFIG_ENABLE_VIEW, 0)
        with self._damage_reported():
            if reply and reply.data:
                self.db.deserialize("main", reply.data)
                self.db.execute("SELECT i, k, v FROM kv").fetchall()
            else:
                self.db.execute(_SCHEMA)

    @classmethod
    def read(cls, remote: Remote) -> Self:
        try:
            return cls(remote, remote.labelled("read bcv_kv").read(_keys.KV))
        except NotFoundError:
            return cls(remote, None)

    def get(self, name: str) -> "apsw.SQLiteValue":
        value: apsw.SQLiteValue = self.db.execute("SELECT v FROM kv WHERE k = ?", (name,)).get
        return value

    def set(self, name: str, value: "apsw.SQLiteValue") -> None:
        self.db.execute("INSERT OR REPLACE INTO kv(k, v) VALUES(?, ?)", (name, value))

    def remove(self, name: str) -> None:
        self.db.execute("DELETE FROM kv WHERE k = ?", (name,))

    def to_bytes(self) -> bytes:
        return self.db.serialize("main")

    def write(self) -> None:
        """Replace the object, or raise `ConflictError` if it has changed since this snapshot."""
        mark = os.urandom(8)
        with self._damage_reported():
            self.db.execute(_MARK, (mark,))
        try:
            self._remote.put(_keys.KV, self.to_bytes(), expect=self._expect)
        except ConflictError:
            if not self.read(self._remote)._has(mark):
                raise ConflictError("another client changed bcv_kv first; run the transaction again") from None
        except StoreError:
            with suppress(Error):
                if self.read(self._remote)._has(mark):
                    return
            raise

    def _has(self, mark: bytes) -> bool:
        with self._damage_reported():
            if not self.db.table_exists("main", "writes"):
                return False
            return bool(self.db.execute("SELECT count(*) FROM writes WHERE mark = ?", (mark,)).get)

    @contextmanager
    def _damage_reported(self) -> Iterator[None]:
        try:
            yield
        except (apsw.Error, UnicodeError) as error:
            raise DamagedError(f"{_keys.KV} in {self._remote.location} is damaged: {error}") from None
