"""Feeds an upload from bytes, a file, or the caller's own writes."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import bcv
from bcv.blobs._content import Collected
from bcv.blobs._files import check_path, file_errors
from bcv.blobs._records import Progress
from bcv.blobs._upload import Destination, Upload

R = TypeVar("R")
_ATTEMPTS = 4


class Readable(Protocol):
    def read(self, size: int, /) -> bytes | None: ...


Source: TypeAlias = bytes | bytearray | memoryview | Readable | os.PathLike[str]


def _collected() -> bcv.ExpiredError:
    return bcv.ExpiredError(
        "gc took this upload for abandoned and removed its chunks; nothing was stored, so repeat it"
    )


def store(destination: Destination[R], source: Source, progress: Progress | None) -> R:
    """If gc takes the chunks, start again for as long as the source can be read again."""
    with _opened(source) as (file, name):
        start, total = _extent(file)
        destination.check_size(total)
        for attempt in range(_ATTEMPTS):
            upload, short = Upload(destination, announce=attempt > 0), bytearray()
            try:
                while data := _read(file, name, destination.chunk_size):
                    upload.write(data)
                    if start is None and upload.size <= destination.chunk_size:
                        short += data
                    if progress:
                        progress(upload.size, total and max(total, upload.size))
                return upload.commit()
            except Collected:
                if start is None and len(short) < upload.size:
                    break
                if start is None:
                    file, start = io.BytesIO(short), 0
                file.seek(start)
            finally:
                upload.end()
    raise _collected()


class _Memory(io.RawIOBase):
    """Unlike BytesIO, it makes no copy of the whole."""

    def __init__(self, view: memoryview) -> None:
        self.view, self._position = view, 0

    def read(self, size: int = -1, /) -> bytes:
        data = bytes(self.view[self._position : self._position + size])
        self._position += len(data)
        return data

    def seek(self, position: int, whence: int = os.SEEK_SET, /) -> int:
        self._position = position
        return position


@contextmanager
def _opened(source: Any) -> Iterator[tuple[Any, str | None]]:
    """A file to read, and its path if we opened it."""
    if isinstance(source, os.PathLike):
        path = check_path(source)
        with file_errors(f"read {path}"):
            file = path.open("rb")
        with file:
            yield file, str(path)
    elif hasattr(source, "read"):
        yield source, None
    else:
        try:
            view = _bytes_of(source)
        except TypeError:
            raise bcv.InputError(
                f"content must be bytes, a binary file or a Path, not {type(source).__name__}"
            ) from None
        yield _Memory(view), None


def _bytes_of(data: Any) -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _extent(file: Any) -> tuple[int | None, int]:
    """Where to seek to read it again, if that can be done, and how many bytes are left, or 0 if that is unknown."""
    if isinstance(file, _Memory):
        return 0, len(file.view)
    start, left = None, 0
    with suppress(AttributeError, OSError):
        if file.seekable():
            start = file.tell()
            # Not by seeking to the end, which makes a compressed file unpack itself.
            if isinstance(file, io.BufferedReader | io.FileIO):
                status = os.fstat(file.fileno())
                left = max(0, status.st_size - start) if stat.S_ISREG(status.st_mode) else 0
    return start, left


def _read(file: Any, path: str | None, size: int) -> bytes:
    with file_errors(f"read {path}") if path else nullcontext():
        data = file.read(size)
    # None, from a file that would block, must not pass for the end.
    if not isinstance(data, bytes | bytearray | memoryview):
        raise bcv.InputError(f"the file must be binary and blocking, but reading it gave {type(data).__name__}")
    return bytes(data)


class BlobWriter(io.BufferedIOBase, Generic[R]):
    """Stores what was written when it is closed. After a failed write, or if it is never closed, it stores nothing."""

    def __init__(self, destination: Destination[R]) -> None:
        self._destination, self._pid = destination, os.getpid()
        self._upload = Upload(destination)
        self._opening = bytearray()
        """Held back until it fills a chunk, so that short content can be sent again."""
        self._result: R | None = None
        self._failure: BaseException | None = None

    @property
    def result(self) -> R:
        if self._result is None:
            raise bcv.InputError("the writer has stored nothing: it is still open, was discarded, or failed")
        return self._result

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._upload.size + len(self._opening)

    def write(self, data: Any, /) -> int:
        if self.closed:
            raise bcv.InputError("cannot write to a closed blob writer")
        view = _bytes_of(data)
        try:
            self._check_process()
            self._destination.check_size(self.tell() + len(view))
            if self.tell() + len(view) < self._destination.chunk_size:
                self._opening += view
            else:
                self._upload.write(bytes(self._opening))
                self._opening.clear()
                self._upload.write(data if isinstance(data, bytes) else view)
        except BaseException as error:
            self._failure = error
            self.discard()
            raise
        return len(view)

    def close(self) -> None:
        if failure := self._failure:
            self._failure = None
            raise bcv.InputError("nothing was stored, because a write failed") from failure
        if self.closed:
            return
        try:
            self._check_process()
            self._result = self._upload.commit() if self._upload.size else store(self._destination, self._opening, None)
        except Collected:
            raise _collected() from None
        finally:
            self.discard()

    def discard(self) -> None:
        """Close it and store nothing."""
        if not self.closed:
            super().close()
            self._end(wait=True)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            self.discard()
        else:
            self.close()

    def __del__(self) -> None:
        self._end(wait=False)

    def _check_process(self) -> None:
        if self._pid != os.getpid():
            raise bcv.InputError("a forked child cannot use its parent's blob writer")

    def _end(self, *, wait: bool) -> None:
        if self._pid == os.getpid():
            self._upload.end(wait=wait)
