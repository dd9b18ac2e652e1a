"""A container attached to a VFS that owns its cache directory: poll, upload, and the local operations.

Locks are taken in this order: the container's `turn`, a database's `turn`, the catalog's, SQLite's (checkpointer,
writer, readers), then the state's or a version's. A connection may ask for a `turn` while it holds SQLite's, so every
wait for those has a deadline. Closing takes the first and the third, so whoever uses SQLite's holds one of the two.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bcv import _keys, _operations
from bcv._download import write_database
from bcv._errors import BusyError, ConflictError, Error, ExistsError, ExpiredError, NotFoundError, StoreError
from bcv._manifest import Layout, find_layout, has_database, published_blocks
from bcv._objects import Head, read_head
from bcv._remote import Remote
from bcv.vfs._cache import Cache
from bcv.vfs._catalog import Catalog
from bcv.vfs._database import DEFAULT_PAGE_SIZE, Database, Site
from bcv.vfs._fetcher import Fetcher
from bcv.vfs._handles import Handle, Users, WalModeHandle
from bcv.vfs._mappings import Mappings
from bcv.vfs._pool import Pool
from bcv.vfs._reader import Reader
from bcv.vfs._shelf import Shelf
from bcv.vfs._signals import uninterrupted
from bcv.vfs._state import Attachment, Kind, State
from bcv.vfs._supplier import Tuning
from bcv.vfs._upload import send_changes
from bcv.vfs._version import Frozen
from bcv.vfs._wal_index import LockTimeout

_logger = logging.getLogger("bcv")
_BRIEF_WAIT_SECONDS = 5


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What all containers of one VFS share."""

    changes: Path
    state: State
    cache: Cache
    mappings: Mappings
    pool: Pool
    tuning: Tuning
    requests: int


class LocalMount:
    def __init__(
        self,
        resources: Resources,
        attachment: Attachment,
        head: Head | None,
        shelf: Shelf,
        remote: Callable[[], Remote],
    ) -> None:
        self.attachment = attachment
        self.alias = attachment.alias
        self.known_head = head
        self.users = Users()
        self.connect = remote
        self.fetcher = Fetcher(lambda: self.remote, shelf, resources.cache, resources.pool, resources.requests)
        self._resources = resources
        state = resources.state
        self.catalog = Catalog(
            Site(resources.changes, self.reader, lambda local: state.save_local(self.alias, local), self._reshape),
            state.locals(self.alias),
            self.users,
            stored=lambda name: find_layout(self.head.manifest, name),
            block_size=lambda: self.block_size,
            forget=state.drop_local,
        )
        # Held by whatever moves a database from one version to another, across requests too.
        self.turn = threading.RLock()

    @property
    def remote(self) -> Remote:
        return self.connect()

    @property
    def head(self) -> Head:
        return self.known_head or self.refresh("")

    @property
    def block_size(self) -> int:
        return self.head.manifest.block_size

    def reader(self, layout: Layout) -> Reader:
        return Reader(layout, self.fetcher, self._resources.mappings, self._resources.tuning)

    def exists(self, name: str) -> bool:
        local = self.catalog.local(name)
        if local and local.kind is not Kind.ABSENT:
            return local.kind is not Kind.DELETED
        return has_database(self.head.manifest, name)

    def stored_layout(self, name: str) -> Layout | None:
        self._require(name)
        local = self.catalog.local(name)
        return local.origin if local and local.kind is not Kind.ABSENT else find_layout(self.head.manifest, name)

    def open(self, name: str, *, create: bool) -> Handle:
        if create and not self.exists(name):
            _keys.check_name(name)
            # Without the container's turn, which an upload of another database may hold for long.
            with self.catalog.using(name) as database, database.turn, self.catalog.lock:
                if not self.exists(name):
                    self._claim(database)
                    with self._waiting(database, "create") as deadline:
                        database.start_blank(DEFAULT_PAGE_SIZE, 0, deadline)
        # Also before the catalog's lock, because fetching a first manifest takes `turn`, which comes before it.
        self._require(name)
        with self.catalog.lock:
            self._require(name)
            with self.catalog.using(name, before_setup=lambda layout: self.reader(layout).warm_up()) as database:
                if not database.is_torn():
                    return WalModeHandle(name, database, self.users)
        with self.turn, self.catalog.using(name) as database, database.turn:
            with self._waiting(database, "recover") as deadline:
                database.repair(deadline)
            return WalModeHandle(name, database, self.users)

    def poll(self, *, client: str, timeout: float, name: str | None = None) -> None:
        with self.turn:
            manifest = self.refresh(client).manifest
            behind = [
                local.name
                for local in self.catalog.locals()
                if name in (None, local.name) and (local.attempts or local.base != find_layout(manifest, local.name))
            ]
            self._for_each(behind, "poll", timeout, self._follow)

    def upload(self, name: str | None, *, client: str, timeout: float) -> None:
        with self.turn:
            # Copies go first, while the blocks that they share are still in use.
            order = {Kind.COPIED: 0, Kind.DELETED: 2}
            locals_ = sorted(self.catalog.locals(), key=lambda local: order.get(local.kind, 1))
            names = [local.name for local in locals_ if name in (None, local.name)]
            if name is not None and not names:
                self._require(name)
            self._for_each(names, "upload", timeout, lambda database, deadline: self._send(database, client, deadline))

    def revert(self, name: str | None, *, timeout: float) -> None:
        def discard(database: Database, deadline: float) -> None:
            if database.has_changes() or database.local.kind is Kind.NEW:
                database.move_to(find_layout(self.head.manifest, database.name), deadline, discard=True)
                _logger.info("reverted /%s/%s", self.alias, database.name)

        with self.turn:
            names = [local.name for local in self.catalog.locals() if name in (None, local.name)]
            if name is not None and not names:
                self._require(name)
            self._for_each(names, "revert", timeout, discard)

    def copy(self, source: str, target: str, *, timeout: float) -> None:
        with self.turn:
            self._require(source)
            _keys.check_name(target)
            with self.catalog.using(target) as copy, self.catalog.using(source) as original, copy.turn, original.turn:
                self._claim(copy)
                with (
                    self._waiting(original, "copy", timeout) as deadline,
                    original.frozen(deadline),
                    self._waiting(copy, "copy to", timeout),
                ):
                    copy.start_as_copy(original, deadline)

    def delete(self, name: str) -> None:
        with self.turn:
            self._require(name)
            with self.catalog.using(name) as database, database.turn, self.catalog.lock:
                if handles := self.users.of(name):
                    raise BusyError(f"cannot delete /{self.alias}/{name}: it is open in {describe(handles)}")
                with self._waiting(database, "delete", 0) as deadline:
                    database.mark_deleted(deadline)

    def save(self, name: str, path: Path, *, timeout: float) -> None:
        with self.turn:
            self._require(name)
            with (
                self.catalog.using(name) as database,
                database.turn,
                self._waiting(database, "save", timeout) as deadline,
                database.frozen(deadline) as version,
            ):
                save_version(Frozen(version, ""), version.block_size, path, self._resources.requests)

    def changed_names(self) -> list[str]:
        changed = []
        with self.turn:
            for local in self.catalog.locals():
                # The catalog's lock stands in for the database's turn, which a caller that holds it could not take.
                with self.catalog.lock, self.catalog.using(local.name) as database:
                    database.read_wal(time.monotonic() + _BRIEF_WAIT_SECONDS)
                    changed += [local.name] * database.has_changes()
        return changed

    def refresh(self, client: str) -> Head:
        with self.turn:
            return self._learn(read_head(self.remote.labelled("", client), self.known_head))

    def _learn(self, head: Head) -> Head:
        if self.known_head is None or head.token != self.known_head.token:
            with uninterrupted():
                self._resources.state.save_attachment(self.attachment, head)
                self.known_head = head
        return self.known_head

    def _follow(self, database: Database, deadline: float) -> None:
        self._adopt_landed_attempt(database, deadline)
        current, local = find_layout(self.head.manifest, database.name), database.local
        if current == local.base:
            return
        database.read_wal(deadline)
        already_gone = local.kind is Kind.DELETED and None in (current, local.base)
        if (database.has_changes() and not already_gone) or not database.move_to(
            current, deadline, discard=already_gone
        ):
            verb = "deleted" if current is None else "changed" if local.base else "created"
            raise ConflictError(
                f"{database.name!r} in {self.attachment.location} was {verb} by another client, and has changes here. "
                "They are kept: save or copy the local version if you need it, then revert"
            )
        _logger.info("/%s/%s is now %s", self.alias, local.name, f"at version {current.version}" if current else "gone")

    def _adopt_landed_attempt(self, database: Database, deadline: float) -> None:
        manifest = self.head.manifest
        current = find_layout(manifest, database.name)
        for attempt, mark in reversed(database.local.attempts):
            if current != database.local.base:
                landed = attempt.landed(self.remote, manifest)
            else:
                # A name that is absent again may have been ours meanwhile, and been deleted since.
                landed = current is None and attempt.witness in published_blocks(manifest)
            if landed:
                return database.adopt_attempt(attempt.layout, mark, deadline)

    def _send(self, database: Database, client: str, deadline: float, *, may_retry: bool = True) -> None:
        if database.local.attempts:
            self.refresh(client)
            self._adopt_landed_attempt(database, deadline)
        local, remote = database.local, self.remote.labelled("", client)
        if not (database.has_changes() or local.kind is Kind.NEW):
            return
        if find_layout(self.head.manifest, local.name) != local.base:
            self.refresh(client)
            self._follow(database, deadline)
            if database.local.kind is Kind.ABSENT:
                return
        before = database.local.base
        try:
            if database.local.kind is Kind.DELETED:
                if before:
                    self._learn(_operations.delete(remote, self.head, local.name, only=before))
                database.move_to(None, deadline, discard=True)
            else:
                send_changes(database, remote, self.head, self.fetcher, client, deadline, self._learn)
        except (ConflictError, ExistsError, ExpiredError):
            # Raises the conflict in full, unless the other client was an earlier upload of our own.
            self.refresh(client)
            self._follow(database, deadline)
            if database.local.base == before or not may_retry:
                raise
            self._send(database, client, deadline, may_retry=False)
        else:
            _logger.info("uploaded /%s/%s", self.alias, local.name)

    def _reshape(self, database: Database, pragma: str, value: str) -> None:
        if database.local.kind is Kind.NEW and not database.has_changes():
            with database.turn, self.catalog.lock, self._waiting(database, f"set the {pragma} of") as deadline:
                database.reshape_if_blank(pragma, value, deadline)

    def _for_each(
        self, names: list[str], doing: str, timeout: float, action: Callable[[Database, float], None]
    ) -> None:
        """One database's conflict must not hold up the others."""
        failures: list[Error] = []
        for name in names:
            try:
                with (
                    self.catalog.using(name) as database,
                    database.turn,
                    self._waiting(database, doing, timeout) as deadline,
                ):
                    action(database, deadline)
            except StoreError:
                raise
            except Error as error:
                failures.append(error)
        if len(failures) > 1:
            raise type(failures[0])("; ".join(map(str, failures))) from failures[0]
        if failures:
            raise failures[0]

    def _require(self, name: str) -> None:
        if not self.exists(name):
            raise NotFoundError(f"there is no database named {name!r} in {self.attachment.location}")

    def _claim(self, database: Database) -> None:
        """Check that a new database may take this name."""
        path = f"/{self.alias}/{database.name}"
        if self.exists(database.name):
            raise ExistsError(f"{path} already exists")
        if database.local.kind is Kind.DELETED:
            raise ExistsError(f"{path} was deleted here; upload or revert that before reusing the name")
        # They hold the schema of the database that had this name, and the new one's cookie may be the same.
        for handle in self.users.of(database.name):
            handle.disable(lambda: NotFoundError(f"{path} was deleted and made anew; connect again"))

    @contextmanager
    def _waiting(self, database: Database, doing: str, timeout: float = _BRIEF_WAIT_SECONDS) -> Iterator[float]:
        """Hold the database's `turn`."""
        name = database.name
        try:
            yield time.monotonic() + timeout
        except LockTimeout:
            handles = self.users.of(name)
            busy = [handle for handle in handles if handle.in_transaction()] or handles
            raise BusyError(
                f"cannot {doing} /{self.alias}/{name}: waited {timeout:g} s for {describe(busy)} "
                "to end a transaction or finish a query"
            ) from None
        except GeneratorExit:
            # Collected late, when the locks may be another call's.
            raise
        except BaseException:
            database.release_locks()
            raise


def describe(handles: list[Handle]) -> str:
    clients = sorted({repr(handle.caller.client) for handle in handles if handle.caller.client})
    count = "1 connection" if len(handles) == 1 else f"{len(handles)} connections"
    return f"{count} ({'bcv_client ' + ', '.join(clients) if clients else 'no bcv_client name'})"


def save_version(content: Frozen, block_size: int, path: Path, requests: int) -> None:
    def block(index: int) -> bytes:
        return content.read(index * block_size, block_size)

    write_database(path, block, -(-content.size // block_size), block_size, requests=requests, progress=None)
