"""What a cache directory must remember: attached containers, and what each database's local pages lie over."""

import enum
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import apsw

from bcv import _codec
from bcv._disk import sync_path
from bcv._errors import DamagedError, DiskError, DiskFullError, Error, InputError, disk_errors
from bcv._location import Location
from bcv._manifest import Layout
from bcv._objects import Head
from bcv._publish import Attempt
from bcv.vfs._signals import uninterrupted

T = TypeVar("T")

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS container(
        alias TEXT PRIMARY KEY, storage TEXT NOT NULL, user TEXT NOT NULL, container TEXT NOT NULL,
        had_secret INT NOT NULL, secure INT NOT NULL, token TEXT, manifest BLOB) STRICT;
    CREATE TABLE IF NOT EXISTS local(
        stem TEXT PRIMARY KEY, alias TEXT NOT NULL, name TEXT NOT NULL, kind TEXT NOT NULL, block_size INT NOT NULL,
        origin BLOB, overlay INT NOT NULL, void_salt BLOB NOT NULL, UNIQUE(alias, name)) STRICT;
    CREATE TABLE IF NOT EXISTS attempt(
        stem TEXT NOT NULL, layout BLOB NOT NULL, witness BLOB, mark INT NOT NULL) STRICT;
"""


class Kind(enum.Enum):
    STORED = "stored"
    NEW = "new"
    COPIED = "copied"
    DELETED = "deleted"
    ABSENT = "absent"
    """Gone from the container, with connections still open here."""


@dataclass(frozen=True)
class Attachment:
    alias: str
    location: Location
    had_secret: bool
    """Whether it was given credentials. Those are never stored, so a restart must be given them again."""
    secure: bool = False


@dataclass(frozen=True, kw_only=True)
class Local:
    """A database that has files in the `changes` folder."""

    stem: str
    """What its files' names start with. Random, so that no name of a user's becomes a path."""
    name: str
    kind: Kind
    block_size: int
    origin: Layout | None
    """The stored version that its pages lie over: for a copy, the source's."""
    overlay: int = 0
    """Which overlay is in force. Raising it drops every local page in one atomic step."""
    void_salt: bytes = b""
    """A WAL with this salt belongs to an earlier origin, and is emptied before SQLite can see it."""
    attempts: tuple[tuple[Attempt, int], ...] = ()
    """Uploads whose outcome is not known, each with the overlay's mark at the time."""

    @property
    def base(self) -> Layout | None:
        """What the container held under this name, as far as we know."""
        return self.origin if self.kind in (Kind.STORED, Kind.DELETED) else None


class State:
    """Each change is atomic and synced before the call returns."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._closed = False
        # A killed process can leave a commit unsynced. Power loss must not take it back once we have acted on it.
        with disk_errors(f"sync {path}"), suppress(FileNotFoundError):
            sync_path(Path(f"{path}-wal"))
        with self._errors():
            self._db = apsw.Connection(str(path), vfs="unix-excl")
            try:
                # A forked child closes this connection as it exits, and must not touch the parent's files.
                self._db.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
                # We make neither, and a view could run for ever.
                self._db.config(apsw.SQLITE_DBCONFIG_ENABLE_VIEW, 0)
                self._db.config(apsw.SQLITE_DBCONFIG_ENABLE_TRIGGER, 0)
                self._db.execute(
                    "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA wal_autocheckpoint=64;"
                    "PRAGMA journal_size_limit=0; PRAGMA cache_size=50; PRAGMA secure_delete=ON"
                ).fetchall()
                with self._db:
                    self._db.execute(_SCHEMA)
            except BaseException:
                self._db.close()
                raise

    def attachments(self) -> list[tuple[Attachment, Head | None]]:
        with uninterrupted(), self._transaction():
            return [
                (
                    Attachment(_text(alias), _location(*place), bool(had_secret), bool(secure)),
                    None if manifest is None else Head(_codec.decode(manifest), _text(token), manifest),
                )
                for alias, *place, had_secret, secure, token, manifest in self._rows("SELECT * FROM container")
            ]

    def locals(self, alias: str) -> dict[str, Local]:
        with uninterrupted(), self._transaction():
            rows = self._rows("SELECT * FROM local WHERE alias = ?", alias)
            return {row[2]: self._local(*row) for row in rows}

    def _local(
        self, stem: str, _: str, name: str, kind: str, block_size: int, origin: bytes | None, overlay: int, salt: bytes
    ) -> Local:
        attempts = self._rows("SELECT layout, witness, mark FROM attempt WHERE stem = ? ORDER BY rowid", stem)
        local = Local(
            stem=stem,
            name=_text(name),
            kind=Kind(kind),
            block_size=_typed(block_size, int),
            origin=None if origin is None else _codec.decode_layout(origin),
            overlay=_typed(overlay, int),
            void_salt=_typed(salt, bytes),
            attempts=tuple(_attempt(*row) for row in attempts),
        )
        if not _is_coherent(local):
            raise ValueError(f"the entry of {name!r} is malformed")
        return local

    def save_attachment(self, attachment: Attachment, head: Head | None) -> None:
        place = attachment.location
        # Even the names of a secure container's databases stay off the disk.
        stored = (head.token, head.data) if head and not attachment.secure else (None, None)
        row = (attachment.alias, place.storage, place.user, place.container, attachment.had_secret, attachment.secure)
        with uninterrupted(), self._transaction():
            self._db.execute("REPLACE INTO container VALUES(?, ?, ?, ?, ?, ?, ?, ?)", row + stored)

    def drop_attachment(self, alias: str) -> None:
        with uninterrupted(), self._transaction():
            self._db.execute("DELETE FROM container WHERE alias = ?", (alias,))
        # The container may next be attached securely, and its manifest must not linger in the WAL.
        with self._lock, self._errors():
            if not self._closed:
                self._db.wal_checkpoint("main", apsw.SQLITE_CHECKPOINT_TRUNCATE)

    def save_local(self, alias: str, local: Local) -> None:
        origin = _codec.encode_layout(local.origin) if local.origin else None
        with uninterrupted(), self._transaction():
            self._db.execute(
                "REPLACE INTO local VALUES(?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    local.stem,
                    alias,
                    local.name,
                    local.kind.value,
                    local.block_size,
                    origin,
                    local.overlay,
                    local.void_salt,
                ),
            )
            self._db.execute("DELETE FROM attempt WHERE stem = ?", (local.stem,))
            for attempt, mark in local.attempts:
                row = (local.stem, _codec.encode_layout(attempt.layout), attempt.witness, mark)
                self._db.execute("INSERT INTO attempt VALUES(?, ?, ?, ?)", row)

    def drop_local(self, local: Local) -> None:
        with uninterrupted(), self._transaction():
            self._db.execute(
                "DELETE FROM local WHERE stem = ?1; DELETE FROM attempt WHERE stem = ?1", (local.stem,) * 2
            )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._db.close(True)

    def _rows(self, sql: str, *values: str) -> list[Any]:
        return self._db.execute(sql, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Use inside `uninterrupted`: a Ctrl-C between this generator and its caller would leave the lock held."""
        with self._lock:
            if self._closed:
                raise InputError("the VFS has been closed")
            with self._errors():
                # Ctrl-C can leave one open, and then nothing after it would be committed.
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")
                with self._db:
                    yield

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except apsw.FullError:
            raise DiskFullError(f"cannot write {self._path}: the disk is full; free some space and try again") from None
        except (apsw.IOError, apsw.CantOpenError, apsw.ReadOnlyError, apsw.BusyError) as error:
            raise DiskError(f"cannot use {self._path}: {error}") from None
        except (apsw.Error, Error, ValueError, TypeError) as error:
            raise DamagedError(f"{self._path} is damaged: {error}") from None


def _location(*parts: object) -> Location:
    location = Location(*map(_text, parts))
    # Parsed now, so that the error names this file.
    _ = location.params
    return location


def _attempt(layout: bytes, witness: object, mark: object) -> tuple[Attempt, int]:
    return Attempt(_codec.decode_layout(layout), None if witness is None else _typed(witness, bytes)), _typed(mark, int)


def _is_coherent(local: Local) -> bool:
    """Pages laid over the wrong blocks, or over none, would be read as data."""
    fits = local.origin.block_size == local.block_size if local.origin else local.kind is not Kind.STORED
    is_named = re.fullmatch("[0-9a-f]{32}", local.stem) is not None and local.overlay >= 0
    return fits and is_named and _codec.is_block_size(local.block_size)


def _text(value: object) -> str:
    return _typed(value, str)


def _typed(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"found {type(value).__name__} where {kind.__name__} belongs")
    return value
