"""The backend of a VFS that owns its cache directory. A daemon runs one too."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from bcv._container import Container
from bcv._errors import BusyError, Error, ExistsError, InputError, NotFoundError
from bcv._objects import Head, read_head
from bcv._remote import Remote
from bcv._requests import RequestLog
from bcv._session import Auth
from bcv.vfs import _rows
from bcv.vfs._backend import Row
from bcv.vfs._cache import Cache
from bcv.vfs._credentials import DEFAULT_TIMEOUT, remote_of, restored_remote
from bcv.vfs._directory import Directory
from bcv.vfs._mappings import Mappings
from bcv.vfs._mount import LocalMount, Resources, describe
from bcv.vfs._pool import Pool
from bcv.vfs._shelf import SecureShelf, Shelf
from bcv.vfs._state import Attachment, State
from bcv.vfs._supplier import Tuning

_logger = logging.getLogger("bcv")


@dataclass(frozen=True, kw_only=True)
class Settings:
    cache_size: int
    auth: Auth = field(default=None, repr=False)
    tuning: Tuning = field(default_factory=Tuning)
    requests: int = 16
    http_timeout: float = DEFAULT_TIMEOUT
    http_log_timeout: float = 3600
    http_log_entries: int = -1
    shared_blocks: Path | None = None
    """Keep clean data here, beside other processes, instead of in the directory itself."""


class LocalBackend:
    is_daemon = False

    def __init__(self, directory: Directory, settings: Settings) -> None:
        """`directory` must have been acquired. It is released by `close`, or if this fails."""
        self._directory = directory
        self._settings = settings
        self.log = RequestLog(max_age=settings.http_log_timeout, max_entries=settings.http_log_entries)
        self.cache = Cache(
            settings.shared_blocks or directory.blocks, settings.cache_size, shared=settings.shared_blocks is not None
        )
        mappings = Mappings(self.cache.folder, lambda name: self.cache.touch([name]), self.cache.written)

        def age() -> None:
            mappings.age()
            if settings.shared_blocks:
                mappings.drop_evicted()

        self.cache.on_evict, self.cache.on_ageing = mappings.drop, age
        self.mounts: dict[str, LocalMount] = {}
        self.secure_keys: dict[str, bytes] = {}
        self._with_own_credentials: dict[str, Remote] = {}
        self._detached_reads = (0, 0)
        self._lock = threading.RLock()
        with ExitStack() as undo:
            undo.callback(directory.release)
            state = State(directory.state)
            undo.callback(state.close)
            self._resources = Resources(
                changes=directory.changes,
                state=state,
                cache=self.cache,
                mappings=mappings,
                pool=Pool(settings.requests),
                tuning=settings.tuning,
                requests=settings.requests,
            )
            for attachment, head in state.attachments():
                remote = restored_remote(
                    attachment, settings.auth, self.log, requests=settings.requests, timeout=settings.http_timeout
                )
                self.mounts[attachment.alias] = self._mount(attachment, head, remote)
            if not settings.shared_blocks:
                self.cache.trim()
            undo.pop_all()

    def attach(self, box: Container, alias: str, *, secure: bool, if_not_attached: bool) -> None:
        if secure:
            raise InputError("only a daemon can attach a container securely; without one the cache is not encrypted")
        remote = remote_of(box, self._settings.auth, self.log)
        attachment = Attachment(alias, remote.location, had_secret=remote.session.auth is not None)
        head = None if alias in self.mounts else read_head(remote)
        has_own_credentials = box._remote.session.auth is not None
        # Attaching again without credentials must not swap those in use for somebody else's.
        remote = remote if has_own_credentials else self._with_own_credentials.get(alias, remote)
        self.add(attachment, remote, head, if_not_attached=if_not_attached)
        if has_own_credentials:
            self._with_own_credentials[alias] = remote

    def add(self, attachment: Attachment, remote: Remote, head: Head | None, *, if_not_attached: bool) -> None:
        """Attach, or give new credentials to the same container under the same alias."""
        alias = attachment.alias
        with self._lock:
            if (mount := self.mounts.get(alias)) is None:
                head = head or read_head(remote)
                self._resources.state.save_attachment(attachment, head)
                self.mounts[alias] = self._mount(attachment, head, lambda: remote)
                _logger.info("attached %s as %r", attachment.location, alias)
            elif mount.attachment.location.identity != attachment.location.identity or not if_not_attached:
                raise ExistsError(f"the alias {alias!r} is already attached, to {mount.attachment.location}")
            else:
                mount.connect = lambda: remote

    def detach(self, alias: str) -> None:
        mount = self.require(alias)
        with mount.turn, self._lock, mount.catalog.lock:
            if self.require(alias) is not mount:
                raise BusyError(f"{alias!r} was attached anew meanwhile")
            if handles := list(mount.users.handles):
                raise BusyError(f"cannot detach {alias!r}: it is in use by {describe(handles)}")
            if mount.users.prefetches:
                raise BusyError(f"cannot detach {alias!r}: it is in use by a prefetch")
            if changed := mount.changed_names():
                names = ", ".join(map(repr, changed))
                raise BusyError(f"cannot detach {alias!r}: {names} has local changes; upload or revert them first")
            mount.catalog.remove_all()
            mount.catalog.close()
            self._resources.state.drop_attachment(alias)
            hits, misses = mount.users.hits_and_misses()
            self._detached_reads = self._detached_reads[0] + hits, self._detached_reads[1] + misses
            del self.mounts[alias]
            self.secure_keys.pop(alias, None)
            self._with_own_credentials.pop(alias, None)
        _logger.info("detached %r", alias)

    def attachments(self) -> list[Attachment]:
        return [mount.attachment for mount in list(self.mounts.values())]

    def find(self, alias: str) -> LocalMount | None:
        return self.mounts.get(alias)

    def require(self, alias: str) -> LocalMount:
        if mount := self.mounts.get(alias):
            return mount
        raise not_attached(alias)

    def rows(self, table: str) -> list[Row]:
        mounts = list(self.mounts.values())
        reads = [self._detached_reads, *(mount.users.hits_and_misses() for mount in mounts)]
        hits, misses = map(sum, zip(*reads, strict=True))
        return _rows.rows(table, mounts, self.cache, self.log, lambda mount: mount.users.activity(), (hits, misses))

    def survive_fork(self, error: Callable[[], Error]) -> bool:
        for mount in list(self.mounts.values()):
            mount.users.disable(error)
            mount.catalog.disable(error)
        return False

    def close(self) -> None:
        self._resources.pool.close()
        for mount in list(self.mounts.values()):
            # An upload in another thread is left to end, so that its outcome is recorded.
            with mount.turn:
                mount.users.disable(closed)
                mount.catalog.close()
        self.cache.close()
        self._resources.mappings.clear()
        self._resources.state.close()
        self._directory.release()

    def _mount(self, attachment: Attachment, head: Head | None, remote: Callable[[], Remote]) -> LocalMount:
        shelf = shelf_of(attachment)
        if attachment.secure:
            key = os.urandom(32)
            shelf, self.secure_keys[attachment.alias] = SecureShelf(key), key
        return LocalMount(self._resources, attachment, head, shelf, remote)


def shelf_of(attachment: Attachment) -> Shelf:
    return Shelf(attachment.location.identity.encode())


def not_attached(alias: str) -> NotFoundError:
    return NotFoundError(f"no container is attached as {alias!r}")


def closed() -> Error:
    return InputError("the VFS has been closed")
