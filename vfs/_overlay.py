"""Pages that were changed here and are not yet uploaded.

`NAME.pages` is a sparse file with each page at its own offset. `NAME.log` says which are there: records of
u64 offset, u32 length and u32 CRC-32 of those twelve bytes, big-endian. A record follows its page, and both are
synced before SQLite reuses the WAL, so whatever a crash leaves incomplete here the WAL still holds.
"""

import os
import struct
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path

from bcv._disk import make_folder, sync_path, write_at
from bcv._errors import DiskError, disk_error, disk_errors

_SECTOR = 512
_LARGEST_PAGE = 65536
_LARGEST_FILE = 1 << 48
_RECORD = struct.Struct(">QII")
_PLACE = struct.Struct(">QI")


def parse_log(log: bytes) -> Iterator[tuple[int, int]]:
    """Yield each page's (offset, length). Torn records are skipped."""
    for offset, length, crc in _RECORD.iter_unpack(log[: len(log) - len(log) % _RECORD.size]):
        is_page = 0 < length <= _LARGEST_PAGE and not (offset | length) % _SECTOR and offset < _LARGEST_FILE
        if is_page and crc == zlib.crc32(_PLACE.pack(offset, length)):
            yield offset, length


class Overlay:
    """Reads need no lock. The files are made by the first write, and stay readable after `remove`."""

    def __init__(self, path: Path | None, block_size: int) -> None:
        self.sectors: dict[int, int] = {}
        """For each block with changes, a bit per 512 bytes."""
        self._block_size = block_size
        self._paths = [Path(f"{path}.pages"), Path(f"{path}.log")] if path else []
        self._pages = self._log = -1
        self._log_size = 0
        self._marked = True
        self._unsynced_records = bytearray()
        self._sync_failed = False
        self.is_lost = False
        """One of its two files was deleted. Both names are synced before either is written, so no crash does that."""
        with disk_errors(f"read the unsent changes in {path}"):
            sizes = [path.stat().st_size for path in self._paths if path.exists()]
            if len(sizes) == 2:
                self._load()
            else:
                self.is_lost = any(sizes)

    def runs(self, offset: int, length: int) -> Iterator[tuple[int, int]]:
        """The changed stretches within these bytes of one block, as (offset, length)."""
        index, start = divmod(offset, self._block_size)
        bits, at, end = self.sectors.get(index, 0) >> start // _SECTOR, offset - start % _SECTOR, offset + length
        bits &= (1 << -(-(end - at) // _SECTOR)) - 1
        while bits:
            gap = (bits & -bits).bit_length() - 1
            bits >>= gap
            run = (~bits & bits + 1).bit_length() - 1
            bits >>= run
            first, at = max(offset, at + gap * _SECTOR), at + (gap + run) * _SECTOR
            yield first, min(at, end) - first

    def read(self, offset: int, length: int) -> bytes:
        try:
            data = os.pread(self._pages, length, offset)
        except OSError as error:
            raise disk_error(f"read the unsent changes in {self._paths[0]}", error) from error
        # After power loss a record can outlive its page. The WAL then has the page, and SQLite reads it there.
        return data.ljust(length, b"\0")

    def write(self, data: bytes, offset: int) -> None:
        try:
            if self._pages < 0:
                self._open()
            if self._marked:
                self._append(0, 0)
                self._marked = False
            write_at(self._pages, data, offset)
            if not self._holds(offset, len(data)):
                self._append(offset, len(data))
                self._include(offset, len(data))
        except OSError as error:
            raise _checkpoint_error(f"write the unsent changes to {self._paths[0]}", error) from error

    def sync(self) -> None:
        if self._pages < 0:
            return
        try:
            if self._sync_failed:
                # The kernel forgets what a failed sync did not store. SQLite writes the pages again, but not these.
                write_at(self._log, bytes(self._unsynced_records), self._log_size - len(self._unsynced_records))
            self._sync_failed = True
            os.fsync(self._pages)
            os.fsync(self._log)
        except OSError as error:
            raise _checkpoint_error(f"sync the unsent changes in {self._paths[0]}", error) from error
        self._sync_failed, self._unsynced_records = False, bytearray()

    def mark(self) -> int:
        """A number that stays the same, across restarts too, until the next write."""
        self._marked = True
        return self._log_size

    def copy_to(self, other: "Overlay") -> None:
        for index in sorted(self.sectors):
            for offset, length in self.runs(index * self._block_size, self._block_size):
                for at in range(offset, offset + length, _LARGEST_PAGE):
                    other.write(self.read(at, min(_LARGEST_PAGE, offset + length - at)), at)

    def remove(self) -> None:
        for path in self._paths:
            with disk_errors(f"remove {path}"):
                path.unlink(missing_ok=True)

    def _load(self) -> None:
        self._open()
        log = self._paths[1].read_bytes()
        self._log_size = len(log) - len(log) % _RECORD.size
        for offset, length in parse_log(log):
            self._include(offset, length)

    def _open(self) -> None:
        folder, descriptors = self._paths[0].parent, []
        make_folder(folder)
        for path in self._paths:
            descriptors.append(os.open(path, os.O_RDWR | os.O_CREAT, 0o644))
            # A transaction that began before a poll or a revert may read here until it ends.
            weakref.finalize(self, os.close, descriptors[-1]).atexit = False
        sync_path(folder)
        self._pages, self._log = descriptors

    def _append(self, offset: int, length: int) -> None:
        record = _RECORD.pack(offset, length, zlib.crc32(_PLACE.pack(offset, length)))
        write_at(self._log, record, self._log_size)
        self._unsynced_records += record
        self._log_size += _RECORD.size

    def _bits(self, offset: int, length: int) -> Iterator[tuple[int, int]]:
        while length:
            index, start = divmod(offset, self._block_size)
            part = min(length, self._block_size - start)
            yield index, (1 << part // _SECTOR) - 1 << start // _SECTOR
            offset, length = offset + part, length - part

    def _holds(self, offset: int, length: int) -> bool:
        return all(self.sectors.get(index, 0) & bits == bits for index, bits in self._bits(offset, length))

    def _include(self, offset: int, length: int) -> None:
        for index, bits in self._bits(offset, length):
            self.sectors[index] = self.sectors.get(index, 0) | bits


def _checkpoint_error(doing: str, error: OSError) -> DiskError:
    # SQLite ignores the failure of the checkpoint that follows a commit, but APSW raises it from that commit.
    failure = disk_error(doing, error)
    return type(failure)(f"{failure}. Only a checkpoint failed: every commit is safe, even one that raises this")
