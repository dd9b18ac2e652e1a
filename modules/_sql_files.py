"""SQLBlobBackend's view of keys as files: paths, patterns and descriptions. No I/O."""

import enum
import re
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from bcv.modules._sql_errors import InvalidPath


class Capability(enum.Enum):
    READ = "read"
    WRITE = "write"
    DELETE = "delete"
    LIST = "list"
    MOVE = "move"
    COPY = "copy"
    ATOMIC_WRITE = "atomic_write"
    METADATA = "metadata"
    GLOB = "glob"
    SEEKABLE_READ = "seekable_read"


@dataclass(frozen=True, kw_only=True)
class FileInfo:
    path: str
    size: int
    modified_at: datetime
    """In UTC; `datetime.min` if the table keeps no time."""
    content_type: str | None = None
    digest: str | None = None
    """As `algorithm:hex`."""
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


@dataclass(frozen=True, kw_only=True)
class FolderInfo:
    """Totals of the files at every depth."""

    path: str
    file_count: int
    total_size: int
    modified_at: datetime | None


def clean_path(path: str) -> str:
    """Drop empty and "." parts. The root is ""."""
    if not isinstance(path, str):
        raise InvalidPath(f"a path must be text, not {type(path).__name__}")
    if re.search("[\0\ud800-\udfff]", path):
        raise InvalidPath(f"the path {path!r} holds a NUL or invalid Unicode")
    if path.startswith("/"):
        raise InvalidPath(f"the path {path!r} is absolute; leave out the first /")
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise InvalidPath(f"the path {path!r} has a '..' part")
    return "/".join(parts)


def file_key(path: str) -> str:
    if key := clean_path(path):
        return key
    raise InvalidPath("a file needs a path that is not empty")


def folder_prefix(path: str) -> str:
    folder = clean_path(path)
    return f"{folder}/" if folder else ""


def parse_glob(pattern: str) -> tuple[str, re.Pattern[str]]:
    """Return the text that every match starts with, and an expression for whole keys."""
    pattern = clean_path(pattern)
    *folders, name = pattern.split("/")
    expression = "".join("(?:[^/]*/)*" if folder == "**" else f"{_part_expression(folder)}/" for folder in folders)
    expression += ".*" if name == "**" else _part_expression(name)
    return re.split(r"[*?]", pattern)[0], re.compile(expression, re.DOTALL)


def _part_expression(part: str) -> str:
    first, *rest = ("[^/]".join(map(re.escape, run.split("?"))) for run in re.split(r"\*+", part))
    if not rest:
        return first
    # Atomic groups: backtracking into each of many stars would take exponential time.
    return first + "".join(f"(?>[^/]*?{run})" for run in rest[:-1]) + f"[^/]*{rest[-1]}"
