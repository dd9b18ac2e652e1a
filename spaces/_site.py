"""What all spaces of one server share: the parent container, and a VFS on a directory that no later run uses."""

import fcntl
import itertools
import logging
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import apsw

import bcv
from bcv.spaces._limits import Limits
from bcv.spaces._names import stored_name
from bcv.spaces._session import Session
from bcv.spaces._watchdog import Watchdog

logger = logging.getLogger("bcv.spaces")

_BLOCK_BYTES = 64 << 10
_FORMAT_KEY, _FORMAT = "spaces/_format", b"1\n"
_FOLDER_PREFIX = "bcv-spaces-"


class Site:
    def __init__(
        self, box: bcv.Container, limits: Limits, cache_dir: str | os.PathLike[str] | None, cache_size: int
    ) -> None:
        self.limits = limits
        self._box = box
        self._is_marked = _check_format(box)
        self._new_aliases = map(str, itertools.count())
        self._free_aliases: list[str] = []
        with ExitStack() as stack:
            self.folder = stack.enter_context(_scratch_folder(Path(cache_dir or tempfile.gettempdir())))
            self.vfs = stack.enter_context(
                bcv.VFS(self.folder / "cache", f"spaces-{secrets.token_hex(8)}", cache_size, http_log_entries=0)
            )
            self._watchdog = stack.enter_context(closing(Watchdog()))
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._resources.close()

    def container(self, space: str) -> bcv.Container:
        return self._box.child(f"spaces/{stored_name(space)}")

    def create(self, box: bcv.Container) -> None:
        box.create(_BLOCK_BYTES, if_not_exists=True)
        if not self._is_marked:
            self._box.store.put(_FORMAT_KEY, _FORMAT)
            self._is_marked = True

    def attach(self, box: bcv.Container) -> str:
        # Aliases are used again because the VFS remembers every path that it has opened.
        try:
            alias = self._free_aliases.pop()
        except IndexError:
            alias = f"space-{next(self._new_aliases)}"
        try:
            return self.vfs.attach(box, alias)
        except (bcv.NotFoundError, bcv.StoreError):
            self._free_aliases.append(alias)
            raise

    def detach(self, alias: str) -> None:
        """Discard whatever is unsent. If that fails, the alias is never used again, so nothing can upload it."""
        try:
            self.vfs.revert(alias)
            self.vfs.detach(alias)
        except (bcv.Error, apsw.Error, MemoryError) as error:
            logger.warning("could not close a space: %s", error)
        else:
            self._free_aliases.append(alias)

    def open(self, alias: str, db: str, *, writable: bool, create: bool = False) -> Session:
        flags = apsw.SQLITE_OPEN_READWRITE if writable else apsw.SQLITE_OPEN_READONLY
        flags |= apsw.SQLITE_OPEN_CREATE if create else 0
        connection = apsw.Connection(f"/{alias}/{stored_name(db)}", flags, self.vfs.name, statementcachesize=32)
        return Session(connection, self.limits, self._watchdog)

    def open_empty(self) -> Session:
        return Session(apsw.Connection(":memory:"), self.limits, self._watchdog)


def _check_format(box: bcv.Container) -> bool:
    """Whether the container has held spaces before."""
    try:
        reply = box.store.get(_FORMAT_KEY)
    except bcv.NotFoundError:
        return False
    if reply and reply.data != _FORMAT:
        found = reply.data[:20].decode(errors="replace").strip()
        raise bcv.InputError(f"the spaces in {box} have format {found!r}; upgrade blockcachevfs to serve them")
    return True


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """A new folder each run, so that no restart finds a refused write. Those of killed servers are removed."""
    for marker in parent.glob(f"{_FOLDER_PREFIX}*/in-use"):
        with suppress(OSError), marker.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(marker.parent)
    try:
        parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX, dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise bcv.DiskError(f"cannot make a cache folder in {parent}: {error.strerror}") from None
    with scratch as name, (starting := Path(name, "starting")).open("wb") as held:
        # Locked before it takes the name that others look for.
        fcntl.flock(held, fcntl.LOCK_EX)
        starting.rename(starting.with_name("in-use"))
        yield Path(name)
