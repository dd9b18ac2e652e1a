"""The Python client of the blob protocol."""

from __future__ import annotations

import builtins
import hashlib
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import bcv
from bcv.blobs._calls import Calls, Parse, Pending
from bcv.blobs._files import file_errors, whole_file
from bcv.blobs._protocol import DEFAULT_PORT, Request, Status, Verb, read_hash, read_name, read_size
from bcv.blobs._records import Saved
from bcv.blobs._wire import PIECE_BYTES, Wire

T = TypeVar("T")
Content = bytes | bytearray | memoryview | IO[bytes] | os.PathLike[str]


class BlobClient:
    """A connection to a `BlobServer`, for one thread at a time. It connects again when the last one has closed.

    `timeout` is how many seconds the server may stay silent. Content is bytes, a binary file or a `Path`.
    """

    def __init__(self, host: str = "127.0.0.1", port: int = DEFAULT_PORT, *, timeout: float = 300) -> None:
        if not (timeout > 0 and 0 < port <= 65535):
            raise bcv.InputError("timeout must be positive, and port 1 to 65535")
        self._calls = Calls(host, port, timeout)
        self._calls.connect()

    def stores(self) -> builtins.list[str]:
        return Pipeline(self._calls).stores().result()

    def create(self, store: str) -> None:
        Pipeline(self._calls).create(store).result()

    def destroy(self, store: str) -> None:
        Pipeline(self._calls).destroy(store).result()

    def hash(self, data: Content) -> str:
        return Pipeline(self._calls).hash(data).result()

    def list(self, store: str) -> builtins.list[str]:
        return Pipeline(self._calls).list(store).result()

    def size(self, store: str, sha256: str) -> int:
        return Pipeline(self._calls).size(store, sha256).result()

    def save(self, store: str, data: Content) -> Saved:
        return Pipeline(self._calls).save(store, data).result()

    def load(self, store: str, sha256: str) -> bytes:
        return Pipeline(self._calls).load(store, sha256).result()

    def download(self, store: str, sha256: str, path: str | os.PathLike[str]) -> Path:
        """The file appears only once all of it has come and has the right hash."""
        return Pipeline(self._calls).download(store, sha256, path).result()

    def delete(self, store: str, sha256: str) -> None:
        Pipeline(self._calls).delete(store, sha256).result()

    @contextmanager
    def pipeline(self) -> Iterator[Pipeline]:
        """Yield an object with the same calls, which do not wait: each returns something to ask for its `result()`.

        The block's end waits for all replies, and raises the first failure whose result was not asked for.
        """
        pipeline = Pipeline(self._calls)
        try:
            yield pipeline
        except BaseException:
            self._calls.abandon()
            raise
        self._calls.finish(pipeline._sent)

    def close(self) -> None:
        self._calls.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Pipeline:
    """The calls of `BlobClient`, each returning as soon as its request is sent."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._sent: builtins.list[Pending[Any]] = []

    def stores(self) -> Pending[builtins.list[str]]:
        return self._send(
            Request(Verb.STORE_LIST), lambda wire, _: [read_name(wire.read) for _ in range(read_size(wire.read))]
        )

    def create(self, store: str) -> Pending[None]:
        return self._send(Request(Verb.STORE_CREATE, store), lambda *_: None)

    def destroy(self, store: str) -> Pending[None]:
        return self._send(Request(Verb.STORE_DESTROY, store), lambda *_: None)

    def hash(self, data: Content) -> Pending[str]:
        with _measured(data) as (file, size):
            return self._send(
                Request(Verb.BLOB_HASH, size=size), lambda wire, _: read_hash(wire.read), _pieces(file, size)
            )

    def list(self, store: str) -> Pending[builtins.list[str]]:
        return self._send(
            Request(Verb.BLOB_LIST, store), lambda wire, _: [read_hash(wire.read) for _ in range(read_size(wire.read))]
        )

    def size(self, store: str, sha256: str) -> Pending[int]:
        return self._send(Request(Verb.BLOB_INFO, store, sha256), lambda wire, _: read_size(wire.read))

    def save(self, store: str, data: Content) -> Pending[Saved]:
        digest = hashlib.sha256()

        def parse(wire: Wire, status: Status) -> Saved:
            if (sha256 := read_hash(wire.read)) != digest.hexdigest():
                raise bcv.DamagedError(f"the server saved {sha256}, but {digest.hexdigest()} was sent")
            return Saved(sha256, size, status is Status.ALREADY_EXISTS)

        with _measured(data) as (file, size):
            return self._send(Request(Verb.BLOB_SAVE, store, size=size), parse, _pieces(file, size, digest.update))

    def load(self, store: str, sha256: str) -> Pending[bytes]:
        def parse(wire: Wire, _: Status) -> bytes:
            content = io.BytesIO()
            content.writelines(_checked(wire, sha256))
            return content.getvalue()

        return self._send(Request(Verb.BLOB_LOAD, store, sha256), parse)

    def download(self, store: str, sha256: str, path: str | os.PathLike[str]) -> Pending[Path]:
        def parse(wire: Wire, _: Status) -> Path:
            pieces = _checked(wire, sha256)
            try:
                with whole_file(path) as file:
                    file.writelines(pieces)
            except bcv.Error:
                # The replies behind this one are still wanted.
                for _piece in pieces:
                    pass
                raise
            return Path(path)

        return self._send(Request(Verb.BLOB_LOAD, store, sha256), parse)

    def delete(self, store: str, sha256: str) -> Pending[None]:
        return self._send(Request(Verb.BLOB_DELETE, store, sha256), lambda *_: None)

    def _send(self, request: Request, parse: Parse[T], body: Iterable[bytes] = ()) -> Pending[T]:
        pending = self._calls.send(request, parse, body)
        self._sent.append(pending)
        return pending


def _checked(wire: Wire, sha256: str) -> Iterator[bytes]:
    digest, size = hashlib.sha256(), read_size(wire.read)
    for offset in range(0, size, PIECE_BYTES):
        digest.update(piece := wire.read(min(PIECE_BYTES, size - offset)))
        yield piece
    if digest.hexdigest() != sha256.lower():
        raise bcv.DamagedError(f"what the server sent for blob {sha256} has the hash {digest.hexdigest()}")


def _pieces(file: IO[bytes], size: int, watch: Callable[[bytes], object] = len) -> Iterator[bytes]:
    while size:
        if not (piece := file.read(min(size, PIECE_BYTES))):
            raise bcv.InputError("the file shrank while it was being sent; nothing was saved")
        watch(piece)
        size -= len(piece)
        yield piece


@contextmanager
def _measured(data: Content) -> Iterator[tuple[IO[bytes], int]]:
    """The size goes first, so a stream that cannot tell its own passes through a temporary file."""
    with file_errors(f"read {data if isinstance(data, os.PathLike) else 'the content'}"), ExitStack() as stack:
        file: IO[bytes]
        if isinstance(data, bytes | bytearray | memoryview):
            file = io.BytesIO(data)
        elif isinstance(data, os.PathLike):
            file = stack.enter_context(open(data, "rb"))
        elif hasattr(data, "read") and not isinstance(data, io.TextIOBase):
            file = data
        else:
            raise bcv.InputError(f"content is bytes, a binary file or a Path, not {type(data).__name__}")
        if not (size := _bytes_left(file)):
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(PIECE_BYTES))
            shutil.copyfileobj(file, copy, PIECE_BYTES)
            file, size = copy, copy.tell()
            file.seek(0)
        yield file, size


def _bytes_left(file: IO[bytes]) -> int:
    """0 if unknown, as the files of /proc say of themselves."""
    try:
        start = file.tell()
        file.seek(0, os.SEEK_END)
    except (AttributeError, OSError):
        return 0
    end = file.tell()
    file.seek(start)
    return max(end - start, 0)
