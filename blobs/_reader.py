"""A blob as a file that seeks, and fetches ahead for as long as it is read in order."""

import io
import operator
import os
from typing import Any

import bcv
from bcv.blobs import _content
from bcv.blobs._catalogue import Catalogue
from bcv.blobs._chunks import Chunks
from bcv.blobs._content import Layout
from bcv.blobs._tasks import Task, at_once


class BlobReader(io.BufferedIOBase):
    def __init__(self, catalogue: Catalogue, chunks: Chunks, hash_or_id: str, *, whole: bool = False) -> None:
        """With `whole`, it fetches as far ahead as it may from the start."""
        self._catalogue, self._chunks, self._whole = catalogue, chunks, whole
        self._position, self._pid = 0, os.getpid()
        self._fetches: dict[int, Task[bytes]] = {}
        self._use(self._look_up(hash_or_id))

    @property
    def sha256(self) -> str:
        return self._layout.sha256

    @property
    def size(self) -> int:
        return self._layout.size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._check_open()
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        if whence not in origins:
            raise bcv.InputError(f"whence must be 0, 1 or 2, not {whence!r}")
        position = origins[whence] + operator.index(offset)
        if position < 0 and whence == os.SEEK_SET:
            raise bcv.InputError(f"cannot seek to {position}, before the start")
        # As BytesIO does. zipfile seeks back from the end without knowing the size.
        self._position = max(0, position)
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        self._check_open()
        start = self._position
        end = self.size if size is None or size < 0 else min(self.size, start + size)
        result = io.BytesIO()
        try:
            while self._position < end:
                data = self._take(end - self._position, end)
                if len(data) == end - start:
                    return data
                result.write(data)
        except BaseException:
            # Or a second try would skip the bytes that this one had gathered.
            self._position = start
            raise
        return result.getvalue()

    def read1(self, size: int | None = -1, /) -> bytes:
        self._check_open()
        return self._take(self.size if size is None or size < 0 else size, 0)

    def peek(self, size: Any = 0, /) -> bytes:
        data = self.read1(io.DEFAULT_BUFFER_SIZE)
        self._position -= len(data)
        return data

    def close(self) -> None:
        self._fetches, self._data = {}, b""
        super().close()

    def _check_open(self) -> None:
        if self.closed:
            raise bcv.InputError("cannot use a closed blob reader")

    def _look_up(self, hash_or_id: str) -> Layout:
        layout = self._catalogue.read(lambda db: _content.layout(db, hash_or_id))
        if not layout.is_complete:
            raise bcv.DamagedError(f"the catalogue has lost chunks of blob {layout.sha256}; save its content again")
        return layout

    def _use(self, layout: Layout) -> None:
        self._layout, self._fetches = layout, {}
        self._index, self._data, self._run = -1, b"", 0

    def _take(self, most: int, wanted_up_to: int) -> bytes:
        if self._position >= self.size or not most:
            return b""
        while self._position // self._layout.chunk_size != self._index:
            self._load(self._position // self._layout.chunk_size, wanted_up_to)
        start = self._position % self._layout.chunk_size
        data = self._data[start : start + most]
        self._position += len(data)
        return data

    def _load(self, index: int, wanted_up_to: int) -> None:
        if self._pid != os.getpid():
            # A forked child does not have the threads that were fetching.
            self._fetches, self._pid = {}, os.getpid()
        layout = self._layout
        window = at_once(self._chunks.requests, layout.chunk_size)
        self._run = self._run + 1 if index == self._index + 1 else 1
        ahead = window if self._whole else max(self._run**2, -(-wanted_up_to // layout.chunk_size) - index)
        end = min(len(layout.chunks), index + window)
        self._fetches = {number: task for number, task in self._fetches.items() if index <= number < end}
        for number in range(index, min(end, index + ahead)):
            if number not in self._fetches:
                self._fetches[number] = Task(self._chunks.read, layout.chunks[number])
        try:
            self._data, self._index = self._fetches.pop(index).result(), index
        except bcv.DamagedError as error:
            # Another copy may have taken its place since we looked, or the blob may have been deleted.
            newer = self._look_up(layout.sha256)
            if newer == layout:
                raise bcv.DamagedError(
                    f"blob {layout.sha256}: {error}; run repair, or save its content again"
                ) from None
            self._use(newer)
        except bcv.Error:
            self._fetches = {}
            raise
