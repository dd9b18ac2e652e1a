"""Local files."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

import bcv

StrPath: TypeAlias = str | os.PathLike[str]


@contextmanager
def file_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise bcv.InputError(f"cannot {doing}: {error.strerror}") from error
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind = bcv.DiskFullError if is_full else bcv.DiskError
        raise kind(f"cannot {doing}: {error.strerror or error}") from error


def check_path(path: StrPath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise bcv.InputError(f"{path!r:.80} is not the path of a file")
    return Path(os.fsdecode(path))


@contextmanager
def whole_file(path: StrPath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    target, mode = check_path(path), None
    with file_errors(f"write {target}"):
        with suppress(FileNotFoundError):
            mode = target.stat().st_mode
        if mode is not None and not stat.S_ISREG(mode):
            # A rename would put a file in the place of a pipe or a device.
            with open(target, "wb") as file:
                yield file
            return
        target = target.resolve()
        partial = target.with_name(f".bcv-download-{secrets.token_hex(8)}")
        try:
            with open(partial, "xb") as file:
                if mode is not None:
                    os.fchmod(file.fileno(), stat.S_IMODE(mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
