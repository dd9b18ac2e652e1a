"""One attempt to store some content: its chunks first, then one write of the catalogue."""

import hashlib
import secrets
import sys
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import apsw

import bcv
from bcv.blobs import _content, _schema
from bcv.blobs._catalogue import Catalogue
from bcv.blobs._chunks import Chunk, Chunks
from bcv.blobs._content import Layout
from bcv.blobs._records import LimitError
from bcv.blobs._sessions import Heartbeat
from bcv.blobs._tasks import Task, at_once

R = TypeVar("R")
_TIDY_SECONDS = 5.0
_TIDY_AFTER_CTRL_C_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class Destination(Generic[R]):
    catalogue: Catalogue
    chunks: Chunks
    chunk_size: int
    max_size: int | None
    enter: Callable[[apsw.Connection, str, Layout], R]
    """Makes the catalogue's entry, given the upload's id and its content."""

    def check_size(self, size: int) -> None:
        if self.max_size is not None and size > self.max_size:
            raise LimitError(f"the content is larger than the limit of {self.max_size} bytes")


def new_upload_id() -> str:
    return secrets.token_hex(12)


class Upload(Generic[R]):
    def __init__(self, destination: Destination[R], *, announce: bool = False) -> None:
        """Content of less than a chunk goes without a session, unless `announce`: sending it again costs less."""
        self.size = 0
        self._to, self._announce = destination, announce
        self._id = new_upload_id()
        self._hash = hashlib.sha256()
        self._buffer = bytearray()
        self._window = at_once(destination.chunks.requests, destination.chunk_size)
        self._running: deque[Task[str]] = deque()
        self._order: list[str] = []
        self._placed: dict[str, Chunk] = {}
        self._placing = threading.Lock()
        self._stamp: _schema.Stamp | None = None
        self._heartbeat: Heartbeat | None = None

    def write(self, data: bytes | memoryview) -> None:
        self._to.check_size(self.size + len(data))
        self.size += len(data)
        chunk_size = self._to.chunk_size
        if not self._buffer and isinstance(data, bytes) and len(data) == chunk_size:
            return self._send(data)
        rest = memoryview(data)
        while rest:
            room = chunk_size - len(self._buffer)
            self._buffer += rest[:room]
            rest = rest[room:]
            if len(self._buffer) == chunk_size:
                self._send(self._take_buffer())

    def commit(self) -> R:
        """Raises `Collected` if gc has taken something that this upload relies on."""
        began = self._begin(announce=self._announce)
        if self._buffer:
            self._send(self._take_buffer(), announce=False)
        self._drain(0)
        chunks = [self._placed[sha256] for sha256 in self._order]
        layout = Layout(self._hash.hexdigest(), self.size, self._to.chunk_size, chunks)

        def enter(db: apsw.Connection) -> R:
            if _schema.stamp(db).store_id != began.store_id:
                raise bcv.NotFoundError(f"the {self._to.catalogue.title} was destroyed during the upload")
            _content.check_not_condemned(db, self._id, began.revision)
            return self._to.enter(db, self._id, layout)

        return self._to.catalogue.write(enter)

    def end(self, *, wait: bool = True) -> None:
        """Leaves to gc whatever was sent and not committed."""
        if self._heartbeat:
            seconds = _TIDY_AFTER_CTRL_C_SECONDS if isinstance(sys.exception(), KeyboardInterrupt) else _TIDY_SECONDS
            self._heartbeat.stop(seconds if wait else 0)

    def _take_buffer(self) -> bytes:
        data, self._buffer = bytes(self._buffer), bytearray()
        return data

    def _begin(self, *, announce: bool) -> _schema.Stamp:
        # Before any chunk, so that a destroy which removes the chunk also changes the store's id.
        self._stamp = self._stamp or self._to.catalogue.ensure()
        if announce and not self._heartbeat:
            self._heartbeat = Heartbeat(self._to.chunks, self._id, self._stamp.revision, self._settle)
        return self._stamp

    def _send(self, data: bytes, *, announce: bool = True) -> None:
        self._begin(announce=announce)
        self._drain(self._window - 1)
        self._running.append(Task(self._place, data))
        self._hash.update(data)

    def _drain(self, keep: int) -> None:
        while len(self._running) > keep:
            self._order.append(self._running[0].result())
            self._running.popleft()

    def _settle(self) -> None:
        for task in list(self._running):
            task.wait()

    def _place(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        own = Chunk(sha256, self._id, len(data))
        with self._placing:
            if sha256 in self._placed:
                return sha256
            self._placed[sha256] = own
        known = self._to.catalogue.read(lambda db: _content.find_chunk(db, sha256), poll=False)
        # Read back, or a save that returned could rest on a chunk that has been damaged since it was stored.
        if known and self._to.chunks.holds(known, data):
            self._placed[sha256] = known
        else:
            self._to.chunks.write(own, data)
        return sha256
