"""A client's mappings of cache files that the daemon evicts without telling it."""

import os
from collections.abc import Callable
from pathlib import Path

from bcv.vfs._mappings import Mappings
from bcv.vfs._shelf import Shelf, View


class BorrowedMappings(Mappings):
    """A file that was evicted and then fetched again has its old name, so only its inode shows that ours is gone."""

    def __init__(self, folder: Path, on_use: Callable[[str], None]) -> None:
        super().__init__(folder, on_use)
        self._inodes: dict[str, int] = {}

    def load(self, name: str, shelf: Shelf, length: int) -> View | None:
        # Before mapping it: if it is replaced in between, we err towards letting it go.
        if (inode := self._inode(name)) is None:
            return None
        if (view := super().load(name, shelf, length)) is not None:
            self._inodes[name] = inode
        return view

    def drop_evicted(self) -> None:
        for name, inode in self._inodes.copy().items():
            if self._inode(name) != inode:
                del self._inodes[name]
                self.drop(name)

    def _inode(self, name: str) -> int | None:
        try:
            return os.stat(f"{self.folder}/{name}").st_ino
        except FileNotFoundError:
            return None
        except OSError:
            # Loading it will name the cause.
            return -1
