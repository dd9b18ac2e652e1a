"""A container as a folder of plain files, each named by its key."""

import fcntl
import os
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from bcv import _keys
from bcv._disk import make_folder, sync_path, write_at
from bcv._errors import AuthError, ConflictError, NotFoundError, disk_error
from bcv._store import Entry, Expect, Reply, Store, StoreConfig

_TEMPORARY = ".bcv-partial-"
_ABANDONED_AFTER_SECONDS = 24 * 3600


class FileStore(Store):
    has_buckets = False

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        self._root = Path(config.container)
        self._synced = False

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        with _translated("read it"), open(self._root / key, "rb") as file:
            if key == _keys.MANIFEST and not self._synced:
                # A writer killed just after its rename takes the upload as done when it restarts, so it must last.
                with suppress(OSError):
                    sync_path(self._root)
                self._synced = True
            status = os.fstat(file.fileno())
            if _version(status) == unless:
                return None
            file.seek(span.start if span else 0)
            return Reply(
                data=file.read(-1 if span is None else min(len(span), status.st_size)),
                version=_version(status),
                size=None if span is None else status.st_size,
                date=datetime.now(UTC),
                modified=datetime.fromtimestamp(status.st_mtime, UTC),
            )

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        path, temporary = self._root / key, self._root / f"{_TEMPORARY}{secrets.token_hex(8)}"
        with _translated("write it"):
            descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            try:
                write_at(descriptor, data, 0)
                os.fsync(descriptor)
                with self._locked():
                    _check_and_outdate(path, descriptor, expect)
                    make_folder(path.parent)
                    os.replace(temporary, path)
                sync_path(path.parent)
                return _version(os.fstat(descriptor))
            finally:
                os.close(descriptor)
                temporary.unlink(missing_ok=True)

    def delete(self, key: str) -> None:
        path = self._root / key
        with suppress(NotFoundError), _translated("delete it"), self._locked():
            path.unlink()
            # Object stores have no empty folders either. rmdir refuses one that still holds anything.
            with suppress(OSError):
                for folder in path.parents[: key.count("/")]:
                    folder.rmdir()

    def list(self, prefix: str = "") -> Iterator[Entry]:
        with _translated("list it"):
            if not self._root.is_dir():
                raise FileNotFoundError
            folder = prefix[: prefix.rfind("/") + 1]
            if folder:
                _keys.check_key(folder[:-1])
            yield from self._walk(folder, prefix)

    def _walk(self, folder: str, prefix: str) -> Iterator[Entry]:
        # Files and folders vanish under us when another client cleans up.
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(self._root / folder) as found:
            for item in found:
                key = folder + item.name
                with suppress(FileNotFoundError):
                    if key.startswith(_TEMPORARY):
                        _remove_if_abandoned(item)
                    elif not key.startswith(prefix):
                        continue
                    elif item.is_dir(follow_symlinks=False):
                        # Such as lost+found: it cannot hold anything of ours.
                        with suppress(PermissionError):
                            yield from self._walk(f"{key}/", prefix)
                    elif item.is_file():
                        status = item.stat()
                        yield Entry(key, status.st_size, datetime.fromtimestamp(status.st_mtime, UTC))

    def create(self) -> None:
        try:
            make_folder(self._root)
        except OSError as error:
            raise disk_error("create the folder", error) from error

    def destroy(self) -> None:
        with _translated("remove the folder"):
            for partial in self._root.glob(f"{_TEMPORARY}*"):
                partial.unlink(missing_ok=True)
            if not any(self._root.iterdir()) and not self._root.is_symlink() and not self._root.is_mount():
                self._root.rmdir()

    def containers(self) -> Sequence[str]:
        with _translated("list it"):
            return sorted(str(manifest.parent) for manifest in self._root.glob(f"*/{_keys.MANIFEST}"))

    def url(self, key: str) -> str:
        return f"file://{self._root / key}"

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Lock the folder itself: the lock dies with its process and leaves no file behind."""
        descriptor = os.open(self._root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            # Closing alone would leave the lock with a child that was forked meanwhile.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)


def _version(status: os.stat_result) -> str:
    return f"{status.st_ino:x}-{status.st_size:x}-{status.st_mtime_ns:x}"


def _check_and_outdate(path: Path, new: int, expect: str | Expect) -> None:
    """Test the condition, and date the new file after the old: inodes are reused, and versions must not be."""
    try:
        old = path.stat()
    except FileNotFoundError:
        if isinstance(expect, str):
            raise ConflictError("the object no longer exists") from None
        return
    if expect is not Expect.ANYTHING and expect != _version(old):
        raise ConflictError("the object was written by someone else")
    step = 1
    while os.fstat(new).st_mtime_ns <= old.st_mtime_ns:
        os.utime(new, ns=(old.st_atime_ns, old.st_mtime_ns + step))
        step *= 1000


def _remove_if_abandoned(item: os.DirEntry[str]) -> None:
    if item.stat().st_mtime < time.time() - _ABANDONED_AFTER_SECONDS:
        with suppress(OSError):
            os.unlink(item.path)


@contextmanager
def _translated(doing: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise NotFoundError("no such file or folder") from None
    except PermissionError:
        raise AuthError("permission denied") from None
    except OSError as error:
        raise disk_error(doing, error) from error
