"""Temporary folders that the next client removes if their process is killed, or exits as a forked worker does."""

import fcntl
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from bcv.blobs._files import file_errors

_PREFIX = "bcv-catalogue-"
_INSIDE = "cache"


class Scratch:
    def __init__(self, parent: Path | None) -> None:
        with file_errors("make a cache for the blob store's catalogue"):
            parent = parent or Path(tempfile.gettempdir())
            parent.mkdir(parents=True, exist_ok=True)
            for folder in parent.glob(f"{_PREFIX}*"):
                _remove_if_abandoned(folder)
            self._folder = tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
            self._descriptor = os.open(self._folder, os.O_RDONLY)
            self.path = Path(self._folder, _INSIDE)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX)
                self.path.mkdir()
            except BaseException:
                self.close()
                raise

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def close(self) -> None:
        self.remove()
        os.close(self._descriptor)


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # An empty one may be about to be locked.
            if os.fstat(descriptor).st_uid == os.geteuid() and os.listdir(descriptor) == [_INSIDE]:
                shutil.rmtree(folder)
        finally:
            os.close(descriptor)
