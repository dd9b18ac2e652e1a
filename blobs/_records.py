"""What the blob store's calls return."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, TypeAlias

import bcv

Progress: TypeAlias = Callable[[int, int], None]
"""Gets the bytes done and the bytes in all, or 0 if that is unknown."""


class LimitError(bcv.InputError):
    """The content is larger than `max_size`, or the store already has `max_artifacts`. Nothing was stored."""


class Saved(NamedTuple):
    sha256: str
    size: int
    already_exists: bool


@dataclass(frozen=True, kw_only=True)
class BlobInfo:
    sha256: str
    size: int
    chunks: int
    created: datetime
    saved: bool
    """Whether it was saved by hash, and so outlives its artifacts."""
    artifacts: tuple[str, ...]
    """The ids of those that hold it."""


@dataclass(frozen=True, kw_only=True)
class Artifact:
    id: str
    sha256: str
    size: int
    filename: str
    content_type: str
    created_by: str
    created: datetime
    modified: datetime
    metadata: dict[str, str]
    tags: tuple[str, ...]
    links: tuple[str, ...]
    embedding_model: str
    dimensions: int
    """Of its embedding, or 0 without one."""


class Match(NamedTuple):
    artifact: Artifact
    similarity: float
    """The cosine, from -1 to 1."""


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    blobs: int
    chunks: int
    bytes: int


@dataclass(frozen=True, kw_only=True)
class RepairReport:
    chunks: int
    """How many were checked."""
    healed: int
    records_fixed: int
    damaged: tuple[str, ...]
    """The hashes of blobs that are still damaged. Saving the same content again heals them."""


@dataclass(frozen=True, kw_only=True)
class BlobStats:
    blobs: int
    artifacts: int
    chunks: int
    logical_bytes: int
    """What every artifact and every blob saved by hash would take with nothing shared."""
    stored_bytes: int
    dedup_ratio: float
    """The share of `logical_bytes` that sharing saves."""
    garbage_chunks: int
    garbage_bytes: int


@dataclass(frozen=True, kw_only=True)
class GcReport:
    chunks: int
    bytes: int
    remaining: int
    """Unused chunks that were left: too young, past the limit, or still of use to an upload or a repair."""
