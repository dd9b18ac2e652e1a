"""`bcv.VFS`: checks arguments, and hands the work to this process's backend or to a daemon's."""

import os
import socket
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import apsw

from bcv import _keys
from bcv._container import Container, StrPath, check_seconds
from bcv._errors import Error, ExistsError, InputError
from bcv._publish import Progress
from bcv._session import Auth
from bcv.vfs._backend import Backend, Mount
from bcv.vfs._directory import Directory
from bcv.vfs._lease import Lease
from bcv.vfs._local import LocalBackend, Settings, closed, not_attached
from bcv.vfs._prefetch import Prefetch
from bcv.vfs._sqlite_vfs import SQLiteVFS
from bcv.vfs._supplier import Tuning

_open: dict[str, "VFS"] = {}
_registering = threading.Lock()


class VFS:
    """An APSW VFS whose paths are `/ALIAS/NAME`, with its cache and its unsent changes in `cache_dir`.

    If a daemon runs in that directory, this is its read-only client. Otherwise it has the directory to itself.

    `auth` serves containers that have no credentials of their own, such as those attached again after a restart.
    `busy_timeout` is the seconds that connections wait for a lock, and that poll and upload wait for connections.
    `strict` takes a whole block wherever a range of it could not be checked. `ranges`, `read_ahead` and `hints`
    each turn off one way of fetching less or sooner. The http_log limits are in seconds and rows; below 0 is none.
    """

    def __init__(
        self,
        cache_dir: StrPath,
        name: str = "bcv",
        cache_size: int = 1 << 30,
        auth: Auth = None,
        *,
        busy_timeout: float = 5.0,
        requests: int = 16,
        strict: bool = False,
        ranges: bool = True,
        read_ahead: bool = True,
        hints: bool = True,
        http_log_timeout: float = 3600,
        http_log_entries: int = 10_000,
        _shared_blocks: Path | None = None,
    ) -> None:
        _keys.check_name(name, "VFS")
        for what, number in (("cache_size", cache_size), ("requests", requests)):
            if isinstance(number, bool) or not isinstance(number, int) or number < 1:
                raise InputError(f"{what} must be a whole number above 0, not {number!r}")
        if not (auth is None or isinstance(auth, str) or callable(auth)):
            raise InputError(f"auth must be text or a callable, not {type(auth).__name__}")
        if not isinstance(http_log_entries, int):
            raise InputError(f"http_log_entries must be a whole number, not {http_log_entries!r}")
        if not isinstance(http_log_timeout, int | float):
            raise InputError(f"http_log_timeout must be a number of seconds, not {http_log_timeout!r}")
        busy_timeout = min(check_seconds(busy_timeout, "busy timeout"), 2_000_000)
        settings = Settings(
            cache_size=cache_size,
            auth=auth,
            tuning=Tuning(strict=strict, ranges=ranges, read_ahead=read_ahead, hints=hints),
            requests=requests,
            http_log_timeout=http_log_timeout,
            http_log_entries=http_log_entries,
            shared_blocks=_shared_blocks,
        )
        self._backend = _open_backend(Directory(cache_dir), settings)
        self._prefetches: weakref.WeakSet[Prefetch] = weakref.WeakSet()
        self._inherited = False
        with _registering:
            if name in apsw.vfs_names():
                self._backend.close()
                raise ExistsError(f"a VFS named {name!r} is already open in this process; give this one another name")
            self._sqlite = SQLiteVFS(name, self._backend, busy_timeout)
            _open[name] = self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<bcv.VFS {self.name!r}>"

    @property
    def name(self) -> str:
        """What to give APSW as `vfs=`."""
        return self._sqlite.name

    @property
    def is_daemon(self) -> bool:
        return self._backend.is_daemon

    def attach(
        self, box: Container | StrPath, alias: str | None = None, secure: bool = False, if_not_attached: bool = False
    ) -> str:
        """Make a container's databases available under `alias`, by default the last part of its name. Returns that."""
        self._check()
        box = box if isinstance(box, Container) else Container(box)
        alias = box._location.container.rpartition("/")[2] if alias is None else alias
        _keys.check_name(alias, "alias")
        self._backend.attach(box, alias, secure=secure, if_not_attached=if_not_attached)
        return alias

    def detach(self, alias: str) -> None:
        """Forget a container. Refused while it is in use or has local changes."""
        self._check()
        self._backend.detach(alias)

    def poll(self, alias: str, *, timeout: float | None = None) -> None:
        """Take up what others have uploaded. Transactions that are running keep their version."""
        self._mount(alias).poll(client="", timeout=self._timeout(timeout))

    def upload(self, alias: str, name: str | None = None, *, timeout: float | None = None) -> None:
        """Send the local changes of one database, or of all. Each database is stored atomically, on its own."""
        self._mount(alias).upload(name, client="", timeout=self._timeout(timeout))

    def revert(self, alias: str, name: str | None = None, *, timeout: float | None = None) -> None:
        """Discard the local changes of one database, or of all, and go to the version that was last polled."""
        self._mount(alias).revert(name, timeout=self._timeout(timeout))

    def copy(self, alias: str, source: str, target: str, *, timeout: float | None = None) -> None:
        """Copy a database, local changes and all, to a name that is free. Others see it after an upload."""
        self._mount(alias).copy(source, target, timeout=self._timeout(timeout))

    def delete(self, alias: str, name: str) -> None:
        """Delete a database that is not open, local changes and all. Others see that after an upload."""
        self._mount(alias).delete(name)

    def save(self, alias: str, name: str, path: StrPath, *, timeout: float | None = None) -> None:
        """Write a database as it stands here, local changes and all, to an ordinary SQLite file."""
        self._mount(alias).save(name, Path(path), timeout=self._timeout(timeout))

    def prefetch(self, alias: str, name: str, *, progress: Progress | None = None) -> Prefetch:
        """Start to fetch a whole database in the background. `progress` gets the bytes done and in all."""
        prefetch = Prefetch(self._mount(alias), name, progress)
        self._prefetches.add(prefetch)
        return prefetch

    @contextmanager
    def lease(
        self, alias: str, name: str, seconds: float = 60, *, timeout: float = 60, holder: str | None = None
    ) -> Iterator[None]:
        """Be the only writer of a database among all who take leases. Polls on entry, and uploads on a clean exit.

        Waits `timeout` seconds for another holder. It is renewed while held, and lapses `seconds` after that stops.
        """
        _keys.check_name(name)
        if not 0 < check_seconds(seconds, "lease's length") < 1e9:
            raise InputError("a lease must last a finite number of seconds above 0")
        mount = self._mount(alias)
        # In a daemon's client, fail here rather than keep the real writers waiting.
        if self.is_daemon:
            mount.upload(name, client="", timeout=0)
        holder = holder or f"{socket.gethostname()} (process {os.getpid()})"
        with Lease(mount.remote.labelled("", "lease"), name, seconds, holder).held(check_seconds(timeout, "timeout")):
            mount.poll(client="lease", timeout=self._timeout(None), name=name)
            yield
            if mount.exists(name):
                mount.upload(name, client="lease", timeout=self._timeout(None))

    def close(self) -> None:
        """Release the directory. Unsent changes stay in it. Connections that are still open fail from now on."""
        with _registering:
            if _open.get(self.name) is not self:
                return
            del _open[self.name]
            self._sqlite.withdraw()
        if not self._inherited:
            for prefetch in list(self._prefetches):
                prefetch.cancel()
            self._sqlite.disable(closed)
            self._backend.close()

    def _check(self) -> None:
        if self._sqlite.failure:
            raise self._sqlite.failure()

    def _mount(self, alias: str) -> Mount:
        self._check()
        if mount := self._backend.find(alias):
            return mount
        raise not_attached(alias)

    def _timeout(self, timeout: float | None) -> float:
        return self._sqlite.busy_timeout if timeout is None else check_seconds(timeout, "timeout")


def _open_backend(directory: Directory, settings: Settings) -> Backend:
    directory.prepare()
    if directory.daemon.exists():
        from bcv.vfs.daemon._client import DaemonBackend

        return DaemonBackend(directory, settings)
    if not directory.acquire():
        raise directory.busy()
    return LocalBackend(directory, settings)


def _forked() -> Error:
    return InputError(
        "this VFS belongs to the process that forked this one; open another after the fork, on its own directory, "
        "or use a daemon"
    )


def _after_fork() -> None:
    global _registering
    _registering = threading.Lock()
    for vfs in _open.values():
        if not vfs._backend.survive_fork(_forked):
            vfs._inherited = True
            vfs._sqlite.disable(_forked)


os.register_at_fork(after_in_child=_after_fork)
