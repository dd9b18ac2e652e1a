"""`bcv.Container`: checks arguments and hands the work on."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeAlias

from bcv import _codec, _history, _inspect, _keys, _operations
from bcv._cleanup import Cleanup, CleanupReport
from bcv._download import download
from bcv._errors import InputError, NotFoundError
from bcv._history import Revision
from bcv._inspect import ContainerStats, VerifyReport
from bcv._location import parse_location
from bcv._manifest import DatabaseInfo, Layout, Manifest, find_layout
from bcv._objects import Head, read_head
from bcv._publish import Progress
from bcv._remote import Remote
from bcv._session import Auth, Session
from bcv._store import Store
from bcv._times import At, parse_at

StrPath: TypeAlias = str | os.PathLike[str]


class Container:
    """A bucket, a prefix of one, or a folder, holding databases. Making the object sends no request.

    `container` is a URL (`s3://bucket/prefix`, `gs://`, `az://`, `https://`, `file://`), a folder's path, or
    with `module` a container's name. `auth` is a secret or a callable `(storage, user, container)` that is asked
    again whenever the store refuses its last answer; without it the SDK's own lookup applies. `requests` is how
    many transfers run at once, and `timeout` how many seconds one may stall before it is retried.
    """

    def __init__(
        self,
        container: StrPath,
        *,
        module: str | None = None,
        user: str | None = None,
        auth: Auth = None,
        requests: int = 16,
        timeout: float = 5.0,
    ) -> None:
        if not isinstance(requests, int) or not 1 <= requests <= 1024:
            raise InputError(f"the number of requests at once must be from 1 to 1024, not {requests!r}")
        if not 0 < check_seconds(timeout, "timeout") < math.inf:
            raise InputError("the timeout must be a finite number of seconds above 0")
        if not (auth is None or isinstance(auth, str) or callable(auth)):
            raise InputError(f"auth must be text or a callable, not {type(auth).__name__}")
        text = os.fspath(container) if isinstance(container, os.PathLike) else container
        self._location, embedded_secret = parse_location(text, module, user)
        self._requests = requests
        self._remote = Remote(
            Session(self._location, auth or embedded_secret, timeout=timeout, connections=2 * requests)
        )

    def __repr__(self) -> str:
        return f"<bcv.Container {self._location}>"

    def __str__(self) -> str:
        return str(self._location)

    def __reduce__(self) -> tuple[Callable[..., "Container"], tuple[()]]:
        return self._remake(self._location.container), ()

    def _remake(self, container: str) -> Callable[[], "Container"]:
        location, session = self._location, self._remote.session
        return functools.partial(
            Container,
            container,
            module=location.storage,
            user=location.user,
            auth=session.auth,
            requests=self._requests,
            timeout=session.timeout,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release idle connections. The next call opens new ones."""
        self._remote.close()

    @property
    def store(self) -> Store:
        """The container's objects, with retries. Keys of your own must not end in `.bcv`."""
        return self._remote

    def child(self, prefix: str) -> "Container":
        """The container under a key prefix, or subfolder, of this one, with the same settings."""
        _keys.check_key(prefix)
        child = self._remake(f"{self._location.container}/{prefix}")()
        child._remote.session.tested_buckets = self._remote.session.tested_buckets
        return child

    def exists(self) -> bool:
        return self._remote.exists(_keys.MANIFEST)

    def create(self, block_size: int = 4 << 20, name_bytes: int = 16, *, if_not_exists: bool = False) -> None:
        """Make the container. One that exists is emptied, unless `if_not_exists`; `restore` can undo that."""
        if not isinstance(block_size, int) or not _codec.is_block_size(block_size):
            raise InputError(f"the block size must be a power of two from 512 bytes to 1 GiB, not {block_size!r}")
        if not isinstance(name_bytes, int) or not 16 <= name_bytes <= 32:
            raise InputError(f"block ids must have from 16 to 32 bytes, not {name_bytes!r}")
        _operations.create(
            self._remote,
            block_size=block_size,
            name_bytes=name_bytes,
            keep_existing=if_not_exists,
            requests=self._requests,
        )

    def destroy(self) -> None:
        """Delete a bucket with all it holds, or all under a prefix, or our own files in a folder."""
        self._remote.labelled("destroy").destroy()

    def upload(
        self, path: StrPath, name: str | None = None, replace: bool = False, *, progress: Progress | None = None
    ) -> DatabaseInfo:
        """Store one consistent snapshot of a local database, which may be in use. `name` defaults to the file's."""
        if not os.fspath(path):
            raise InputError("the path of the database to upload is empty")
        name = Path(path).name if name is None else name
        _keys.check_name(name)
        return _info(
            _operations.upload(
                self._remote, Path(path), name, replace=replace, requests=self._requests, progress=progress
            )
        )

    def download(
        self, name: str, path: StrPath | None = None, at: At | None = None, *, progress: Progress | None = None
    ) -> Path:
        """Write a database to `path`, whole or not at all. By default, or given a folder, the file takes its name."""
        target = Path(path or ".")
        if target.is_dir():
            _keys.check_name(name)
            target /= name
        layout = self._layout(read_head(self._remote), name, at)
        download(self._remote, layout, target, requests=self._requests, progress=progress)
        return target

    def copy(self, source: str, target: str) -> DatabaseInfo:
        """Make a copy that shares its blocks with the source. An existing `target` is replaced."""
        _keys.check_name(target)
        if source == target:
            raise InputError(f"cannot copy {source!r} onto itself")
        return self._copy(source, None, target)

    def delete(self, name: str) -> None:
        """Remove a database. Until cleanup takes its blocks, `restore` brings it back."""
        head = read_head(self._remote)
        self._layout(head, name, None)
        _operations.delete(self._remote, head, name)

    def history(self, name: str) -> list[Revision]:
        """The versions of a database that can be read or restored, oldest first."""
        return _history.revisions(self._remote, read_head(self._remote), name)

    def restore(self, name: str, at: At, *, target: str | None = None) -> DatabaseInfo:
        """Make an old version the current one, of `name` or of `target`. What it replaces stays in the history."""
        _keys.check_name(name if target is None else target)
        return self._copy(name, parse_at(at), target or name)

    def databases(self) -> list[DatabaseInfo]:
        return self.manifest().databases()

    def manifest(self) -> Manifest:
        return read_head(self._remote).manifest

    def files(self) -> list[str]:
        """The keys of all objects, ours or not."""
        return sorted(entry.key for entry in self._remote.list())

    def verify(self, *, integrity_check: bool = False, progress: Progress | None = None) -> VerifyReport:
        """Read and check every block in use. Raise `DamagedError`, whose `problems` name each fault."""
        return _inspect.verify(
            self._remote, integrity_check=integrity_check, requests=self._requests, progress=progress
        )

    def cleanup(
        self, older_than: float = 3600, dry_run: bool = False, *, progress: Progress | None = None
    ) -> CleanupReport:
        """Delete blocks that have been unused for `older_than` seconds, and the history that needs them."""
        cleanup = Cleanup(self._remote, check_seconds(older_than, "grace period"), self._requests)
        return cleanup.run(dry_run=dry_run, progress=progress)

    def stats(self, *, older_than: float = 3600) -> ContainerStats:
        """Sizes, sharing, and what `cleanup(older_than)` would free."""
        return _inspect.stats(self._remote, check_seconds(older_than, "grace period"))

    def _copy(self, source: str, at: At | None, target: str) -> DatabaseInfo:
        head = read_head(self._remote)
        layout = self._layout(head, source, at)
        # Numbering a restored database from 1 again would hide the old versions that have those numbers.
        highest = 0 if at is None else _history.highest_version(self._remote, head, target)
        return _info(
            _operations.copy(self._remote, head, layout, target, requests=self._requests, after_version=highest)
        )

    def _layout(self, head: Head, name: str, at: At | None) -> Layout:
        if at is not None:
            return _history.layout_at(self._remote, head, name, parse_at(at))
        if layout := find_layout(head.manifest, name):
            return layout
        raise NotFoundError(f"{self} has no database named {name!r}")


def check_seconds(value: float, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise InputError(f"the {what} must be a number of seconds, 0 or more, not {value!r}")
    return value


def _info(layout: Layout) -> DatabaseInfo:
    return DatabaseInfo(name=layout.name, id=layout.id, version=layout.version, blocks=layout.count)
